CREATE TABLE eyrie_move_leases (
    uid BIGINT NOT NULL PRIMARY KEY,
    number BIGINT NOT NULL,
    holder BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    rate BIGINT,
    bytes_copied BIGINT,
    bytes_total BIGINT,
    seconds_left BIGINT
);
