ALTER TABLE eyrie_moves ADD COLUMN is_from_backup BOOLEAN NOT NULL DEFAULT FALSE;

CREATE TABLE eyrie_backups (
    one INTEGER NOT NULL PRIMARY KEY,
    cluster_id TEXT NOT NULL,
    holder BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    kept_at BIGINT,
    whole_at BIGINT,
    last_attempt BYTEA
);
INSERT INTO eyrie_backups (one, cluster_id, holder, expires_at) VALUES (1, gen_random_uuid(), 0, 0);

CREATE TABLE eyrie_put_backs (uid BIGINT NOT NULL PRIMARY KEY, number BIGINT NOT NULL);
