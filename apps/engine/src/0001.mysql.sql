-- Text is stored as bytes, so that ids compare byte for byte.
CREATE TABLE IF NOT EXISTS eyrie_record_stores (
    uid BIGINT NOT NULL PRIMARY KEY,
    last_bucket BIGINT NOT NULL,
    version_floor BIGINT NOT NULL,
    drop_version BIGINT NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_buckets (
    uid BIGINT NOT NULL,
    bucket BIGINT NOT NULL,
    name VARBINARY(128) NOT NULL,
    version BIGINT NOT NULL,
    records BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (uid, bucket)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_dropped_buckets (uid BIGINT NOT NULL, bucket BIGINT NOT NULL, PRIMARY KEY (uid, bucket)) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_records (
    uid BIGINT NOT NULL,
    bucket BIGINT NOT NULL,
    id VARBINARY(128) NOT NULL,
    version BIGINT NOT NULL,
    sort_index BIGINT,
    expires_at BIGINT,
    size BIGINT NOT NULL,
    payload LONGBLOB NOT NULL,
    PRIMARY KEY (uid, bucket, id),
    KEY eyrie_records_version (uid, bucket, version, id),
    KEY eyrie_records_expiry (expires_at, uid)
) ENGINE = InnoDB;
