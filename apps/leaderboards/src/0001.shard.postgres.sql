CREATE TABLE eyrie_known_leaderboards (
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
CREATE INDEX eyrie_known_leaderboards_name ON eyrie_known_leaderboards (name);

CREATE TABLE eyrie_players (
    uid BIGINT NOT NULL,
    is_blocked BIGINT NOT NULL,
    pending BIGINT NOT NULL,
    tenure BIGINT NOT NULL,
    PRIMARY KEY (uid)
);
CREATE INDEX eyrie_players_pending ON eyrie_players (pending);

CREATE TABLE eyrie_scores (
    uid BIGINT NOT NULL,
    board BIGINT NOT NULL,
    period_start BIGINT NOT NULL,
    place BYTEA NOT NULL,
    score BIGINT NOT NULL,
    name BYTEA,
    metadata BYTEA,
    PRIMARY KEY (uid, board, period_start)
);
CREATE INDEX eyrie_scores_period ON eyrie_scores (board, period_start);

CREATE TABLE eyrie_score_requests (
    uid BIGINT NOT NULL,
    digest BYTEA NOT NULL,
    body_digest BYTEA NOT NULL,
    answer BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (uid, digest)
);
CREATE INDEX eyrie_score_requests_age ON eyrie_score_requests (created_at);

CREATE TABLE eyrie_score_publisher (
    one BIGINT NOT NULL,
    publications BIGINT NOT NULL,
    recheck_after BIGINT,
    PRIMARY KEY (one)
);

INSERT INTO eyrie_score_publisher VALUES (1, 0, NULL);
