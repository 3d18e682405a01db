CREATE TABLE eyrie_invitations (
    digest VARCHAR(32) NOT NULL PRIMARY KEY,
    url VARCHAR(64) NOT NULL,
    service VARCHAR(32) NOT NULL,
    capacity INTEGER NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE eyrie_jobs (
    id BIGINT NOT NULL PRIMARY KEY,
    drains VARCHAR(64),
    claimed_until BIGINT NOT NULL,
    job BYTEA NOT NULL
);

ALTER TABLE eyrie_moves ADD COLUMN job BIGINT NOT NULL DEFAULT 0;

CREATE TABLE eyrie_node_sizes (
    nodeid BIGINT NOT NULL PRIMARY KEY,
    stored_bytes BIGINT NOT NULL,
    free_bytes BIGINT
);

CREATE TABLE eyrie_audit (
    id BIGINT NOT NULL PRIMARY KEY,
    logged_at BIGINT NOT NULL,
    actor BYTEA NOT NULL,
    via VARCHAR(32) NOT NULL,
    action VARCHAR(32) NOT NULL,
    target BYTEA NOT NULL,
    detail BYTEA NOT NULL,
    outcome VARCHAR(32)
);
