-- MySQL has no ADD COLUMN IF NOT EXISTS.
SET @change = IF(
    EXISTS (
        SELECT 1 FROM information_schema.columns
        WHERE table_schema = DATABASE() AND table_name = 'gates' AND column_name = 'account'
    ),
    'DO 0',
    'ALTER TABLE gates
        ADD COLUMN account BIGINT NOT NULL DEFAULT 0,
        ADD COLUMN is_busy BOOLEAN NOT NULL DEFAULT FALSE'
);
PREPARE change_table FROM @change;
EXECUTE change_table;
DEALLOCATE PREPARE change_table;

CREATE TABLE IF NOT EXISTS eyrie_seals (
    uid BIGINT NOT NULL PRIMARY KEY,
    revision BIGINT NOT NULL,
    seal BLOB NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_mark (
    one INTEGER NOT NULL PRIMARY KEY,
    mark_count BIGINT NOT NULL,
    mark_nonce BIGINT NOT NULL,
    heard_at BIGINT NOT NULL,
    expected BIGINT NOT NULL,
    is_mending BOOLEAN NOT NULL
) ENGINE = InnoDB;
INSERT IGNORE INTO eyrie_mark VALUES (1, 0, 0, 0, 0, FALSE);

CREATE TABLE IF NOT EXISTS eyrie_downtimes (began BIGINT NOT NULL PRIMARY KEY, ended BIGINT NOT NULL) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_roster (one INTEGER NOT NULL PRIMARY KEY, seal MEDIUMBLOB NOT NULL) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_unfinished_writes (
    uid BIGINT NOT NULL PRIMARY KEY,
    id BIGINT NOT NULL,
    kind VARCHAR(64) NOT NULL,
    detail BLOB NOT NULL
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_write_nonces (
    expires BIGINT NOT NULL,
    fingerprint BIGINT NOT NULL,
    PRIMARY KEY (expires, fingerprint)
) ENGINE = InnoDB;
