-- An earlier run may have dropped it.
CREATE TABLE IF NOT EXISTS eyrie_record_requests (uid BIGINT PRIMARY KEY, digest BLOB, body_digest BLOB, answer BIGINT, created_at BIGINT);
INSERT IGNORE INTO eyrie_answers (uid, kind, digest, body_digest, answer, created_at)
SELECT uid, 'records', digest, body_digest, CAST(answer AS CHAR), created_at FROM eyrie_record_requests;
DROP TABLE IF EXISTS eyrie_record_requests;
DELETE FROM eyrie_user_tables WHERE name = 'eyrie_record_requests';

-- MySQL has no DROP COLUMN IF EXISTS.
SET @change = IF(
    EXISTS (
        SELECT 1 FROM information_schema.columns
        WHERE table_schema = DATABASE() AND table_name = 'eyrie_record_histories' AND column_name = 'version'
    ),
    'ALTER TABLE eyrie_record_histories DROP COLUMN version',
    'DO 0'
);
PREPARE change_table FROM @change;
EXECUTE change_table;
DEALLOCATE PREPARE change_table;
