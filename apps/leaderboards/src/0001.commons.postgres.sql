CREATE TABLE eyrie_leaderboards (
    id BIGINT NOT NULL,
    name BYTEA NOT NULL,
    sort_order BYTEA NOT NULL,
    keeps BYTEA NOT NULL,
    resets BYTEA NOT NULL,
    is_server_only BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    is_removed BIGINT NOT NULL,
    PRIMARY KEY (id)
);
CREATE INDEX eyrie_leaderboards_name ON eyrie_leaderboards (name);

CREATE TABLE eyrie_entries (
    uid BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    place BYTEA NOT NULL,
    score BIGINT NOT NULL,
    name BYTEA,
    metadata BYTEA,
    shard BYTEA NOT NULL,
    tenure BIGINT NOT NULL,
    PRIMARY KEY (uid, board, period_start)
);
CREATE INDEX eyrie_entries_place ON eyrie_entries (board, period_start, place);
CREATE INDEX eyrie_entries_shard ON eyrie_entries (shard, uid);

CREATE TABLE eyrie_entry_counts (
    tier BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    first_place BYTEA NOT NULL,
    entries BIGINT NOT NULL,
    PRIMARY KEY (tier, board, period_start, first_place)
);

CREATE TABLE eyrie_entry_removals (
    uid BIGINT NOT NULL,
    score_id BYTEA NOT NULL,
    PRIMARY KEY (uid, score_id)
);

CREATE TABLE eyrie_publications (
    shard BYTEA NOT NULL,
    publications BIGINT NOT NULL,
    PRIMARY KEY (shard)
);

-- Each change to the entries locks this row.
INSERT INTO eyrie_publications VALUES ('', 0);
