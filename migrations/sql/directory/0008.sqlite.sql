CREATE TABLE eyrie_invitations (
    digest TEXT NOT NULL PRIMARY KEY,
    url TEXT NOT NULL,
    service TEXT NOT NULL,
    capacity INTEGER NOT NULL,
    expires_at BIGINT NOT NULL
);
