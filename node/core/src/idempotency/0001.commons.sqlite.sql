CREATE TABLE eyrie_commons_answers (
    uid BIGINT NOT NULL,
    kind TEXT NOT NULL,
    digest TEXT NOT NULL,
    body_digest TEXT NOT NULL,
    answer TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, kind, digest)
) WITHOUT ROWID;
CREATE INDEX eyrie_commons_answers_age ON eyrie_commons_answers (created_at);
