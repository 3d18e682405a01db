ALTER TABLE gates ADD COLUMN account BIGINT NOT NULL DEFAULT 0;
ALTER TABLE gates ADD COLUMN is_busy BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE eyrie_seals (
    uid INTEGER NOT NULL PRIMARY KEY,
    revision BIGINT NOT NULL,
    seal TEXT NOT NULL
);

CREATE TABLE eyrie_mark (
    one INTEGER NOT NULL PRIMARY KEY,
    mark_count BIGINT NOT NULL,
    mark_nonce BIGINT NOT NULL,
    heard_at BIGINT NOT NULL,
    expected BIGINT NOT NULL,
    is_mending BOOLEAN NOT NULL
);
INSERT INTO eyrie_mark VALUES (1, 0, 0, 0, 0, FALSE);

CREATE TABLE eyrie_downtimes (began BIGINT NOT NULL PRIMARY KEY, ended BIGINT NOT NULL);

CREATE TABLE eyrie_roster (one INTEGER NOT NULL PRIMARY KEY, seal TEXT NOT NULL);

CREATE TABLE eyrie_unfinished_writes (
    uid BIGINT NOT NULL PRIMARY KEY,
    id BIGINT NOT NULL,
    kind VARCHAR(64) NOT NULL,
    detail TEXT NOT NULL
);

CREATE TABLE eyrie_write_nonces (
    expires BIGINT NOT NULL,
    fingerprint BIGINT NOT NULL,
    PRIMARY KEY (expires, fingerprint)
) WITHOUT ROWID;
