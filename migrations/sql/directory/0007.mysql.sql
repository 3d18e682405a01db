-- MySQL has no ADD COLUMN IF NOT EXISTS.
SET @change = IF(
    EXISTS (
        SELECT 1 FROM information_schema.columns
        WHERE table_schema = DATABASE() AND table_name = 'eyrie_moves' AND column_name = 'is_from_backup'
    ),
    'DO 0',
    'ALTER TABLE eyrie_moves ADD COLUMN is_from_backup BOOLEAN NOT NULL DEFAULT FALSE'
);
PREPARE change_table FROM @change;
EXECUTE change_table;
DEALLOCATE PREPARE change_table;

CREATE TABLE IF NOT EXISTS eyrie_backups (
    one INTEGER NOT NULL PRIMARY KEY,
    cluster_id VARCHAR(36) NOT NULL,
    holder BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    kept_at BIGINT,
    whole_at BIGINT,
    last_attempt MEDIUMBLOB
) ENGINE = InnoDB;
INSERT IGNORE INTO eyrie_backups (one, cluster_id, holder, expires_at) VALUES (1, UUID(), 0, 0);

CREATE TABLE IF NOT EXISTS eyrie_put_backs (uid BIGINT NOT NULL PRIMARY KEY, number BIGINT NOT NULL) ENGINE = InnoDB;
