-- Sign-on. Whatever could be presented is stored only as a hash.
CREATE TABLE eyrie_apps (
    name BYTEA NOT NULL PRIMARY KEY,
    url BYTEA NOT NULL,
    notify_url BYTEA,
    may_use_app BOOLEAN NOT NULL,
    needs_code BOOLEAN NOT NULL,
    secret_hash BYTEA NOT NULL UNIQUE
);

CREATE TABLE eyrie_logins (
    id_hash BYTEA NOT NULL PRIMARY KEY,
    token_hash BYTEA NOT NULL UNIQUE,
    app BYTEA NOT NULL,
    return_url BYTEA NOT NULL,
    expires_at BIGINT NOT NULL,
    uid BIGINT,
    username BYTEA,
    code_hash BYTEA,
    service_token_hash BYTEA
);
CREATE INDEX eyrie_logins_age ON eyrie_logins (expires_at);
CREATE INDEX eyrie_logins_uid ON eyrie_logins (uid);

CREATE TABLE eyrie_sessions (
    hash BYTEA NOT NULL PRIMARY KEY,
    uid BIGINT NOT NULL,
    username BYTEA NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX eyrie_sessions_age ON eyrie_sessions (expires_at);
CREATE INDEX eyrie_sessions_uid ON eyrie_sessions (uid);

CREATE TABLE eyrie_service_tokens (
    hash BYTEA NOT NULL PRIMARY KEY,
    seed BYTEA NOT NULL,
    app BYTEA NOT NULL,
    uid BIGINT NOT NULL,
    username BYTEA NOT NULL,
    issued_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    logged_out BOOLEAN NOT NULL,
    notice_due BOOLEAN NOT NULL
);
CREATE INDEX eyrie_service_tokens_age ON eyrie_service_tokens (expires_at);
CREATE INDEX eyrie_service_tokens_uid ON eyrie_service_tokens (uid);
CREATE INDEX eyrie_service_tokens_notice ON eyrie_service_tokens (notice_due);
