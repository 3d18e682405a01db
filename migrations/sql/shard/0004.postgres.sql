CREATE TABLE eyrie_copies (
    uid BIGINT NOT NULL PRIMARY KEY,
    role INTEGER NOT NULL,
    move_number BIGINT NOT NULL,
    copy_id BIGINT NOT NULL,
    last_change BIGINT NOT NULL,
    position BYTEA
);

CREATE TABLE eyrie_copy_changes (
    uid BIGINT NOT NULL,
    number BIGINT NOT NULL,
    table_name BYTEA NOT NULL,
    row_key BYTEA NOT NULL,
    PRIMARY KEY (uid, number)
);
