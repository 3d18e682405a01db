-- An earlier run may have dropped it.
CREATE TABLE IF NOT EXISTS idempotency_keys (uid BIGINT PRIMARY KEY, digest BLOB, number BIGINT, highest BIGINT, created_at BIGINT);
INSERT IGNORE INTO eyrie_answers (uid, kind, digest, body_digest, answer, created_at)
SELECT uid, 'game', digest, '47DEQpj8HBSa-_TImW-5JA', CONCAT('{"number":', number, ',"highest":', highest, '}'), created_at FROM idempotency_keys;
DROP TABLE IF EXISTS idempotency_keys;
DELETE FROM eyrie_user_tables WHERE name = 'idempotency_keys';
