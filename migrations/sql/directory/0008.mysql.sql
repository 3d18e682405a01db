CREATE TABLE IF NOT EXISTS eyrie_invitations (
    digest VARBINARY(32) NOT NULL PRIMARY KEY,
    url VARBINARY(64) NOT NULL,
    service VARBINARY(32) NOT NULL,
    capacity INTEGER NOT NULL,
    expires_at BIGINT NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_jobs (
    id BIGINT NOT NULL PRIMARY KEY,
    drains VARBINARY(64),
    claimed_until BIGINT NOT NULL,
    job MEDIUMBLOB NOT NULL
) ENGINE = InnoDB;

-- MySQL has no ADD COLUMN IF NOT EXISTS.
SET @change = IF(
    EXISTS (
        SELECT 1 FROM information_schema.columns
        WHERE table_schema = DATABASE() AND table_name = 'eyrie_moves' AND column_name = 'job'
    ),
    'DO 0',
    'ALTER TABLE eyrie_moves ADD COLUMN job BIGINT NOT NULL DEFAULT 0'
);
PREPARE change_table FROM @change;
EXECUTE change_table;
DEALLOCATE PREPARE change_table;

CREATE TABLE IF NOT EXISTS eyrie_node_sizes (
    nodeid BIGINT NOT NULL PRIMARY KEY,
    stored_bytes BIGINT NOT NULL,
    free_bytes BIGINT
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_audit (
    id BIGINT NOT NULL PRIMARY KEY,
    logged_at BIGINT NOT NULL,
    actor MEDIUMBLOB NOT NULL,
    via VARBINARY(32) NOT NULL,
    action VARBINARY(32) NOT NULL,
    target MEDIUMBLOB NOT NULL,
    detail MEDIUMBLOB NOT NULL,
    outcome VARBINARY(32)
) ENGINE = InnoDB;
