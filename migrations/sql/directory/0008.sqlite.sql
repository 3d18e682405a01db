CREATE TABLE eyrie_invitations (
    digest TEXT NOT NULL PRIMARY KEY,
    url TEXT NOT NULL,
    service TEXT NOT NULL,
    capacity INTEGER NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE eyrie_jobs (
    id BIGINT NOT NULL PRIMARY KEY,
    drains TEXT,
    claimed_until BIGINT NOT NULL,
    job TEXT NOT NULL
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
    actor TEXT NOT NULL,
    via TEXT NOT NULL,
    action TEXT NOT NULL,
    target TEXT NOT NULL,
    detail TEXT NOT NULL,
    outcome TEXT
);
