CREATE TABLE eyrie_sync_imports (
    uid INTEGER NOT NULL PRIMARY KEY,
    source TEXT NOT NULL,
    their_version BIGINT NOT NULL,
    own_version BIGINT,
    collection TEXT NOT NULL,
    last_id TEXT NOT NULL
);
CREATE INDEX eyrie_sync_imports_unfinished ON eyrie_sync_imports (own_version);
