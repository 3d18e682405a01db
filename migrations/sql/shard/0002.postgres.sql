CREATE TABLE installations (
    uid BIGINT NOT NULL,
    device BYTEA NOT NULL,
    push_token BYTEA,
    PRIMARY KEY (uid, device)
);

CREATE TABLE removals (
    uid BIGINT NOT NULL,
    device BYTEA NOT NULL,
    removed_at BIGINT NOT NULL,
    PRIMARY KEY (uid, device)
);

CREATE TABLE pushes (
    change_id BIGINT NOT NULL PRIMARY KEY,
    after_uid BIGINT NOT NULL,
    failures INTEGER NOT NULL,
    due_at BIGINT NOT NULL
);
CREATE INDEX pushes_due ON pushes (due_at);
