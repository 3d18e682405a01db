CREATE TABLE IF NOT EXISTS eyrie_leaderboards (
    id BIGINT NOT NULL,
    name VARBINARY(128) NOT NULL,
    sort_order VARBINARY(8) NOT NULL,
    keeps VARBINARY(8) NOT NULL,
    resets VARBINARY(255) NOT NULL,
    is_server_only BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    is_removed BIGINT NOT NULL,
    PRIMARY KEY (id),
    KEY eyrie_leaderboards_name (name)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_entries (
    uid BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    place VARBINARY(48) NOT NULL,
    score BIGINT NOT NULL,
    name VARBINARY(256),
    metadata VARBINARY(2048),
    shard VARBINARY(32) NOT NULL,
    tenure BIGINT NOT NULL,
    PRIMARY KEY (uid, board, period_start),
    KEY eyrie_entries_place (board, period_start, place),
    KEY eyrie_entries_shard (shard, uid)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_entry_counts (
    tier BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    first_place VARBINARY(48) NOT NULL,
    entries BIGINT NOT NULL,
    PRIMARY KEY (tier, board, period_start, first_place)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_entry_removals (
    uid BIGINT NOT NULL,
    score_id VARBINARY(12) NOT NULL,
    PRIMARY KEY (uid, score_id)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_publications (
    shard VARBINARY(32) NOT NULL,
    publications BIGINT NOT NULL,
    PRIMARY KEY (shard)
) ENGINE = InnoDB;

-- Each change to the entries locks this row.
INSERT IGNORE INTO eyrie_publications VALUES ('', 0);
