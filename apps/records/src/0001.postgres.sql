CREATE TABLE eyrie_record_histories (
    uid BIGINT NOT NULL,
    version BIGINT NOT NULL,
    first_version BIGINT NOT NULL,
    horizon BIGINT NOT NULL,
    deletions BIGINT NOT NULL,
    PRIMARY KEY (uid)
) WITH (fillfactor = 80);

CREATE TABLE eyrie_record_deletions (
    uid BIGINT NOT NULL,
    bucket BYTEA NOT NULL,
    id BYTEA NOT NULL,
    version BIGINT NOT NULL,
    deleted_at BIGINT NOT NULL,
    PRIMARY KEY (uid, bucket, id)
);
-- Only queries that write `uid + 0` can use this index, and they can use no other.
CREATE INDEX eyrie_record_deletions_in_bucket ON eyrie_record_deletions ((uid + 0), bucket, version, id);
-- Every row meets the condition. It keeps the planner from using this index to find a row by its id.
CREATE INDEX eyrie_record_deletions_version ON eyrie_record_deletions (uid, version) WHERE version IS NOT NULL;
CREATE INDEX eyrie_record_deletions_age ON eyrie_record_deletions (deleted_at);

CREATE TABLE eyrie_record_requests (
    uid BIGINT NOT NULL,
    digest BYTEA NOT NULL,
    body_digest BYTEA NOT NULL,
    answer BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, digest)
);
CREATE INDEX eyrie_record_requests_age ON eyrie_record_requests (created_at);
