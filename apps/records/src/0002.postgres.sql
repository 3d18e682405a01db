CREATE TABLE eyrie_record_gaps (
    uid BIGINT NOT NULL,
    after_version BIGINT NOT NULL,
    next_version BIGINT NOT NULL,
    PRIMARY KEY (uid, after_version)
);
