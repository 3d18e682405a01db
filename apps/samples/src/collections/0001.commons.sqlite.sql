CREATE TABLE eyrie_counted_requests (uid BIGINT NOT NULL, digest TEXT NOT NULL, created_at BIGINT NOT NULL, PRIMARY KEY (uid, digest)) WITHOUT ROWID;
CREATE INDEX eyrie_counted_requests_age ON eyrie_counted_requests (created_at);
