CREATE TABLE eyrie_sync_imports (
    uid BIGINT NOT NULL PRIMARY KEY,
    source BYTEA NOT NULL,
    their_version BIGINT NOT NULL,
    own_version BIGINT,
    collection BYTEA NOT NULL,
    last_id BYTEA NOT NULL
);
CREATE INDEX eyrie_sync_imports_unfinished ON eyrie_sync_imports (own_version);
