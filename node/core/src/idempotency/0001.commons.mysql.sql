CREATE TABLE IF NOT EXISTS eyrie_commons_answers (
    uid BIGINT NOT NULL,
    kind VARBINARY(64) NOT NULL,
    digest VARBINARY(22) NOT NULL,
    body_digest VARBINARY(22) NOT NULL,
    answer MEDIUMBLOB NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, kind, digest),
    KEY eyrie_commons_answers_age (created_at)
) ENGINE = InnoDB;
