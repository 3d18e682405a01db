CREATE TABLE eyrie_sync_batches (
    uid BIGINT NOT NULL,
    batch BIGINT NOT NULL,
    collection BYTEA NOT NULL,
    expires_at BIGINT NOT NULL,
    records BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (uid, batch)
);
CREATE INDEX eyrie_sync_batches_expiry ON eyrie_sync_batches (expires_at);

CREATE TABLE eyrie_sync_staged (
    uid BIGINT NOT NULL,
    batch BIGINT NOT NULL,
    id BYTEA NOT NULL,
    sort_index BIGINT,
    lifetime BIGINT,
    size BIGINT NOT NULL,
    payload BYTEA,
    PRIMARY KEY (uid, batch, id)
);
-- Firefox's payloads are encrypted, so trying to compress them only costs time.
ALTER TABLE eyrie_sync_staged ALTER COLUMN payload SET STORAGE EXTERNAL;
