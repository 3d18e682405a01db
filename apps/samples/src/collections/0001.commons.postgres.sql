CREATE TABLE eyrie_counted_requests (uid BIGINT NOT NULL, digest BYTEA NOT NULL, created_at BIGINT NOT NULL, PRIMARY KEY (uid, digest));
CREATE INDEX eyrie_counted_requests_age ON eyrie_counted_requests (created_at);
