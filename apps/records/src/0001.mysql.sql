CREATE TABLE IF NOT EXISTS eyrie_record_histories (
    uid BIGINT NOT NULL,
    version BIGINT NOT NULL,
    first_version BIGINT NOT NULL,
    horizon BIGINT NOT NULL,
    deletions BIGINT NOT NULL,
    PRIMARY KEY (uid)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_record_deletions (
    uid BIGINT NOT NULL,
    bucket VARBINARY(128) NOT NULL,
    id VARBINARY(128) NOT NULL,
    version BIGINT NOT NULL,
    deleted_at BIGINT NOT NULL,
    PRIMARY KEY (uid, bucket, id),
    KEY eyrie_record_deletions_in_bucket (uid, bucket, version, id),
    KEY eyrie_record_deletions_version (uid, version),
    KEY eyrie_record_deletions_age (deleted_at)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_record_requests (
    uid BIGINT NOT NULL,
    digest VARBINARY(22) NOT NULL,
    body_digest VARBINARY(22) NOT NULL,
    answer BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, digest),
    KEY eyrie_record_requests_age (created_at)
) ENGINE = InnoDB;
