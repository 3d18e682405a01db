ALTER TABLE eyrie_accounts ADD COLUMN id BIGINT NOT NULL DEFAULT 0;
ALTER TABLE eyrie_accounts ADD COLUMN placement BIGINT NOT NULL DEFAULT 0;
ALTER TABLE eyrie_accounts ADD COLUMN arrival BIGINT NOT NULL DEFAULT 0;
ALTER TABLE eyrie_accounts ADD COLUMN block_changed_at BIGINT NOT NULL DEFAULT 0;
UPDATE eyrie_accounts SET placement = move_number WHERE move_number > 0;
UPDATE eyrie_accounts SET placement = move_number - 1 WHERE uid IN (SELECT uid FROM eyrie_moves);

CREATE TABLE eyrie_marks (
    shard_id BYTEA NOT NULL PRIMARY KEY,
    known_count BIGINT NOT NULL,
    known_nonce BIGINT NOT NULL,
    next_count BIGINT NOT NULL,
    next_nonce BIGINT NOT NULL,
    standing INTEGER NOT NULL,
    since BIGINT NOT NULL,
    sealed_with BIGINT NOT NULL,
    roster BIGINT NOT NULL
);

CREATE TABLE eyrie_missing_data (uid BIGINT NOT NULL PRIMARY KEY);

-- Each unfinished move gets a lease, which has run out if the move had none.
DELETE FROM eyrie_move_leases WHERE (uid, number) NOT IN (SELECT uid, number FROM eyrie_moves);
INSERT INTO eyrie_move_leases (uid, number, holder, expires_at)
SELECT uid, number, 0, 0 FROM eyrie_moves WHERE uid NOT IN (SELECT uid FROM eyrie_move_leases);

CREATE TABLE eyrie_removed_nodes (url VARCHAR(64) NOT NULL PRIMARY KEY);

CREATE TABLE eyrie_providers (
    name VARCHAR(32) NOT NULL PRIMARY KEY,
    origin BYTEA NOT NULL,
    sync_domain BYTEA NOT NULL,
    allow_list VARCHAR(64) NOT NULL
);
