CREATE TABLE leaders (
    shard BYTEA NOT NULL,
    uid BIGINT NOT NULL,
    number BIGINT NOT NULL,
    name BYTEA,
    PRIMARY KEY (shard, uid)
);
CREATE INDEX leaders_rank ON leaders (number DESC, uid);
