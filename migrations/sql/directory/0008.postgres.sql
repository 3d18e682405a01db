CREATE TABLE eyrie_invitations (
    digest VARCHAR(32) NOT NULL PRIMARY KEY,
    url VARCHAR(64) NOT NULL,
    service VARCHAR(32) NOT NULL,
    capacity INTEGER NOT NULL,
    expires_at BIGINT NOT NULL
);
