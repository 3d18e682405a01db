CREATE TABLE eyrie_record_histories (
    uid BIGINT NOT NULL,
    version BIGINT NOT NULL,
    first_version BIGINT NOT NULL,
    horizon BIGINT NOT NULL,
    deletions BIGINT NOT NULL,
    PRIMARY KEY (uid)
) WITHOUT ROWID;

CREATE TABLE eyrie_record_deletions (
    uid BIGINT NOT NULL,
    bucket TEXT NOT NULL,
    id TEXT NOT NULL,
    version BIGINT NOT NULL,
    deleted_at BIGINT NOT NULL,
    PRIMARY KEY (uid, bucket, id)
) WITHOUT ROWID;
CREATE INDEX eyrie_record_deletions_in_bucket ON eyrie_record_deletions (uid, bucket, version, id);
CREATE INDEX eyrie_record_deletions_version ON eyrie_record_deletions (uid, version);
CREATE INDEX eyrie_record_deletions_age ON eyrie_record_deletions (deleted_at);

CREATE TABLE eyrie_record_requests (
    uid BIGINT NOT NULL,
    digest TEXT NOT NULL,
    body_digest TEXT NOT NULL,
    answer BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, digest)
) WITHOUT ROWID;
CREATE INDEX eyrie_record_requests_age ON eyrie_record_requests (created_at);
