-- An earlier run may have dropped it.
CREATE TABLE IF NOT EXISTS eyrie_counted_requests (uid BIGINT PRIMARY KEY, digest BLOB, created_at BIGINT);
INSERT IGNORE INTO eyrie_commons_answers (uid, kind, digest, body_digest, answer, created_at)
SELECT uid, 'collections', digest, '47DEQpj8HBSa-_TImW-5JA', 'null', created_at FROM eyrie_counted_requests;
DROP TABLE IF EXISTS eyrie_counted_requests;
