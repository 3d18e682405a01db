CREATE TABLE eyrie_own_sync_nodes (url TEXT COLLATE "C" NOT NULL PRIMARY KEY);

CREATE TABLE eyrie_refusals (
    kind BYTEA NOT NULL PRIMARY KEY,
    refused_at BIGINT NOT NULL,
    refusal BYTEA NOT NULL
);
