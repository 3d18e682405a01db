-- Text is stored as bytes: TEXT cannot hold NUL, and sorts by the database's language.
-- A fillfactor leaves room in each page for the next version of a row that changes often.
CREATE TABLE shard (one INTEGER NOT NULL PRIMARY KEY, id BYTEA NOT NULL, changes_seen BIGINT);

CREATE TABLE gates (
    uid BIGINT NOT NULL PRIMARY KEY,
    state INTEGER NOT NULL,
    epoch BIGINT NOT NULL,
    reason INTEGER NOT NULL,
    move_number BIGINT NOT NULL,
    step INTEGER NOT NULL,
    writes BIGINT NOT NULL,
    last_removal BIGINT NOT NULL DEFAULT 0
) WITH (fillfactor = 80);

CREATE TABLE games (
    uid BIGINT NOT NULL PRIMARY KEY,
    number BIGINT NOT NULL,
    name BYTEA,
    listed BOOLEAN NOT NULL
) WITH (fillfactor = 80);
CREATE INDEX games_rank ON games (listed, number DESC, uid);

CREATE TABLE idempotency_keys (
    uid BIGINT NOT NULL,
    digest BYTEA NOT NULL,
    number BIGINT NOT NULL,
    highest BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, digest)
);
CREATE INDEX idempotency_keys_age ON idempotency_keys (created_at);

CREATE TABLE preferences (
    uid BIGINT NOT NULL,
    name BYTEA NOT NULL,
    etag BYTEA NOT NULL,
    size BIGINT NOT NULL,
    value BYTEA NOT NULL,
    PRIMARY KEY (uid, name)
);
