CREATE TABLE eyrie_sync_batches (
    uid BIGINT NOT NULL,
    batch BIGINT NOT NULL,
    collection TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    records BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (uid, batch)
) WITHOUT ROWID;
CREATE INDEX eyrie_sync_batches_expiry ON eyrie_sync_batches (expires_at);

CREATE TABLE eyrie_sync_staged (
    uid BIGINT NOT NULL,
    batch BIGINT NOT NULL,
    id TEXT NOT NULL,
    sort_index BIGINT,
    lifetime BIGINT,
    size BIGINT NOT NULL,
    payload BLOB,
    PRIMARY KEY (uid, batch, id)
);
