CREATE TABLE eyrie_user_tables (
    name BYTEA NOT NULL PRIMARY KEY,
    extension BYTEA NOT NULL,
    version BIGINT NOT NULL
);

CREATE TABLE eyrie_nonces (
    forget_at BIGINT NOT NULL,
    id BIGINT NOT NULL,
    entries BYTEA NOT NULL,
    PRIMARY KEY (forget_at, id)
);

CREATE TABLE eyrie_restores (id BIGINT NOT NULL PRIMARY KEY);
