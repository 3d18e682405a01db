CREATE TABLE eyrie_answers (
    uid BIGINT NOT NULL,
    kind BYTEA NOT NULL,
    digest BYTEA NOT NULL,
    body_digest BYTEA NOT NULL,
    answer BYTEA NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, kind, digest)
);
CREATE INDEX eyrie_answers_age ON eyrie_answers (created_at);
