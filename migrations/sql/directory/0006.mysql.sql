-- MySQL has no ADD COLUMN IF NOT EXISTS.
SET @change = IF(
    EXISTS (
        SELECT 1 FROM information_schema.columns
        WHERE table_schema = DATABASE() AND table_name = 'eyrie_accounts' AND column_name = 'id'
    ),
    'DO 0',
    'ALTER TABLE eyrie_accounts
        ADD COLUMN id BIGINT NOT NULL DEFAULT 0,
        ADD COLUMN placement BIGINT NOT NULL DEFAULT 0,
        ADD COLUMN arrival BIGINT NOT NULL DEFAULT 0,
        ADD COLUMN block_changed_at BIGINT NOT NULL DEFAULT 0'
);
PREPARE change_table FROM @change;
EXECUTE change_table;
DEALLOCATE PREPARE change_table;
UPDATE eyrie_accounts SET placement = move_number WHERE move_number > 0;
UPDATE eyrie_accounts SET placement = move_number - 1 WHERE uid IN (SELECT uid FROM eyrie_moves);

CREATE TABLE IF NOT EXISTS eyrie_marks (
    shard_id VARBINARY(32) NOT NULL PRIMARY KEY,
    known_count BIGINT NOT NULL,
    known_nonce BIGINT NOT NULL,
    next_count BIGINT NOT NULL,
    next_nonce BIGINT NOT NULL,
    standing INTEGER NOT NULL,
    since BIGINT NOT NULL,
    sealed_with BIGINT NOT NULL,
    roster BIGINT NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_missing_data (uid BIGINT NOT NULL PRIMARY KEY) ENGINE = InnoDB;

-- Each unfinished move gets a lease, which has run out if the move had none.
DELETE FROM eyrie_move_leases WHERE (uid, number) NOT IN (SELECT uid, number FROM eyrie_moves);
INSERT IGNORE INTO eyrie_move_leases (uid, number, holder, expires_at)
SELECT uid, number, 0, 0 FROM eyrie_moves WHERE uid NOT IN (SELECT uid FROM eyrie_move_leases);

CREATE TABLE IF NOT EXISTS eyrie_removed_nodes (url VARCHAR(64) NOT NULL PRIMARY KEY) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_providers (
    name VARCHAR(32) NOT NULL PRIMARY KEY,
    origin BLOB NOT NULL,
    sync_domain BLOB NOT NULL,
    allow_list VARCHAR(64) NOT NULL
) ENGINE = InnoDB;
