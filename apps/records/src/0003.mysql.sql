-- An earlier run may have dropped it.
CREATE TABLE IF NOT EXISTS eyrie_record_requests (uid BIGINT PRIMARY KEY, digest BLOB, body_digest BLOB, answer BIGINT, created_at BIGINT);
INSERT IGNORE INTO eyrie_answers (uid, kind, digest, body_digest, answer, created_at)
SELECT uid, 'records', digest, body_digest, CAST(answer AS CHAR), created_at FROM eyrie_record_requests;
DROP TABLE IF EXISTS eyrie_record_requests;
DELETE FROM eyrie_user_tables WHERE name = 'eyrie_record_requests';
