INSERT INTO eyrie_answers (uid, kind, digest, body_digest, answer, created_at)
SELECT uid, 'records', digest, body_digest, CAST(answer AS TEXT), created_at FROM eyrie_record_requests;
DROP TABLE eyrie_record_requests;
DELETE FROM eyrie_user_tables WHERE name = 'eyrie_record_requests';

ALTER TABLE eyrie_record_histories DROP COLUMN version;
