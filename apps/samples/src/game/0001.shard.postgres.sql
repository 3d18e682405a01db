INSERT INTO eyrie_answers (uid, kind, digest, body_digest, answer, created_at)
SELECT uid, 'game', digest, '47DEQpj8HBSa-_TImW-5JA', convert_to('{"number":' || number || ',"highest":' || highest || '}', 'UTF8'), created_at FROM idempotency_keys;
DROP TABLE idempotency_keys;
DELETE FROM eyrie_user_tables WHERE name = 'idempotency_keys';
