CREATE TABLE eyrie_record_stores (
    uid INTEGER NOT NULL PRIMARY KEY,
    last_bucket BIGINT NOT NULL,
    version_floor BIGINT NOT NULL,
    drop_version BIGINT NOT NULL
);

CREATE TABLE eyrie_buckets (
    uid BIGINT NOT NULL,
    bucket BIGINT NOT NULL,
    name TEXT NOT NULL,
    version BIGINT NOT NULL,
    records BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (uid, bucket)
) WITHOUT ROWID;

CREATE TABLE eyrie_dropped_buckets (uid BIGINT NOT NULL, bucket BIGINT NOT NULL, PRIMARY KEY (uid, bucket)) WITHOUT ROWID;

-- The payload is last, so that reading the other columns never touches its overflow pages.
CREATE TABLE eyrie_records (
    uid BIGINT NOT NULL,
    bucket BIGINT NOT NULL,
    id TEXT NOT NULL,
    version BIGINT NOT NULL,
    sort_index BIGINT,
    expires_at BIGINT,
    size BIGINT NOT NULL,
    payload BLOB NOT NULL,
    PRIMARY KEY (uid, bucket, id)
);
CREATE INDEX eyrie_records_version ON eyrie_records (uid, bucket, version, id);
CREATE INDEX eyrie_records_expiry ON eyrie_records (expires_at, uid) WHERE expires_at IS NOT NULL;
