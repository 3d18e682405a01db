-- Text is stored as bytes, so that ids compare byte for byte.
CREATE TABLE eyrie_record_stores (
    uid BIGINT NOT NULL PRIMARY KEY,
    last_bucket BIGINT NOT NULL,
    version_floor BIGINT NOT NULL,
    drop_version BIGINT NOT NULL
) WITH (fillfactor = 80);

CREATE TABLE eyrie_buckets (
    uid BIGINT NOT NULL,
    bucket BIGINT NOT NULL,
    name BYTEA NOT NULL,
    version BIGINT NOT NULL,
    records BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (uid, bucket)
) WITH (fillfactor = 80);

CREATE TABLE eyrie_dropped_buckets (uid BIGINT NOT NULL, bucket BIGINT NOT NULL, PRIMARY KEY (uid, bucket));

CREATE TABLE eyrie_records (
    uid BIGINT NOT NULL,
    bucket BIGINT NOT NULL,
    id BYTEA NOT NULL,
    version BIGINT NOT NULL,
    sort_index BIGINT,
    expires_at BIGINT,
    size BIGINT NOT NULL,
    payload BYTEA NOT NULL,
    PRIMARY KEY (uid, bucket, id)
);
-- Only queries that write `uid + 0` can use this index, and they can use no other.
CREATE INDEX eyrie_records_version ON eyrie_records ((uid + 0), bucket, version, id);
CREATE INDEX eyrie_records_expiry ON eyrie_records (expires_at, uid) WHERE expires_at IS NOT NULL;
-- Firefox's payloads are encrypted, so trying to compress them only costs time.
ALTER TABLE eyrie_records ALTER COLUMN payload SET STORAGE EXTERNAL;
