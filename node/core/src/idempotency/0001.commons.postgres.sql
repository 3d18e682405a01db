CREATE TABLE eyrie_commons_answers (
    uid BIGINT NOT NULL,
    kind BYTEA NOT NULL,
    digest BYTEA NOT NULL,
    body_digest BYTEA NOT NULL,
    answer BYTEA NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, kind, digest)
);
CREATE INDEX eyrie_commons_answers_age ON eyrie_commons_answers (created_at);
