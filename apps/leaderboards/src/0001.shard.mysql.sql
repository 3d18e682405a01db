CREATE TABLE IF NOT EXISTS eyrie_known_leaderboards (
    id BIGINT NOT NULL,
    name VARBINARY(128) NOT NULL,
    sort_order VARBINARY(8) NOT NULL,
    keeps VARBINARY(8) NOT NULL,
    resets VARBINARY(255) NOT NULL,
    is_server_only BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    is_removed BIGINT NOT NULL,
    PRIMARY KEY (id),
    KEY eyrie_known_leaderboards_name (name)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_players (
    uid BIGINT NOT NULL,
    is_blocked BIGINT NOT NULL,
    pending BIGINT NOT NULL,
    tenure BIGINT NOT NULL,
    PRIMARY KEY (uid),
    KEY eyrie_players_pending (pending)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_scores (
    uid BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    place VARBINARY(48) NOT NULL,
    score BIGINT NOT NULL,
    name VARBINARY(256),
    metadata VARBINARY(2048),
    PRIMARY KEY (uid, board, period_start),
    KEY eyrie_scores_period (board, period_start)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_score_requests (
    uid BIGINT NOT NULL,
    digest VARBINARY(22) NOT NULL,
    body_digest VARBINARY(22) NOT NULL,
    answer BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, digest),
    KEY eyrie_score_requests_age (created_at)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_score_publisher (
    one BIGINT NOT NULL,
    publications BIGINT NOT NULL,
    recheck_after BIGINT,
    PRIMARY KEY (one)
) ENGINE = InnoDB;

INSERT IGNORE INTO eyrie_score_publisher VALUES (1, 0, NULL);
