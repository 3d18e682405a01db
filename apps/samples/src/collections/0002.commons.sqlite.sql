INSERT INTO eyrie_commons_answers (uid, kind, digest, body_digest, answer, created_at)
SELECT uid, 'collections', digest, '47DEQpj8HBSa-_TImW-5JA', 'null', created_at FROM eyrie_counted_requests;
DROP TABLE eyrie_counted_requests;
