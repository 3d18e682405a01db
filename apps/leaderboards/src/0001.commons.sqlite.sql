CREATE TABLE eyrie_leaderboards (
    id BIGINT NOT NULL,
    name TEXT NOT NULL,
    sort_order TEXT NOT NULL,
    keeps TEXT NOT NULL,
    resets TEXT NOT NULL,
    is_server_only BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    is_removed BIGINT NOT NULL,
    PRIMARY KEY (id)
) WITHOUT ROWID;
CREATE INDEX eyrie_leaderboards_name ON eyrie_leaderboards (name);

CREATE TABLE eyrie_entries (
    uid BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    place TEXT NOT NULL,
    score BIGINT NOT NULL,
    name TEXT,
    metadata TEXT,
    shard TEXT NOT NULL,
    tenure BIGINT NOT NULL,
    PRIMARY KEY (uid, board, period_start)
) WITHOUT ROWID;
CREATE INDEX eyrie_entries_place ON eyrie_entries (board, period_start, place);
CREATE INDEX eyrie_entries_shard ON eyrie_entries (shard, uid);

CREATE TABLE eyrie_entry_counts (
    tier BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    first_place TEXT NOT NULL,
    entries BIGINT NOT NULL,
    PRIMARY KEY (tier, board, period_start, first_place)
) WITHOUT ROWID;

CREATE TABLE eyrie_entry_removals (
    uid BIGINT NOT NULL,
    score_id TEXT NOT NULL,
    PRIMARY KEY (uid, score_id)
) WITHOUT ROWID;

CREATE TABLE eyrie_publications (
    shard TEXT NOT NULL,
    publications BIGINT NOT NULL,
    PRIMARY KEY (shard)
) WITHOUT ROWID;

-- Each change to the entries locks this row.
INSERT INTO eyrie_publications VALUES ('', 0);
