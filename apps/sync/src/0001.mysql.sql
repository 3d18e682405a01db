CREATE TABLE IF NOT EXISTS eyrie_sync_batches (
    uid BIGINT NOT NULL,
    batch BIGINT NOT NULL,
    collection VARBINARY(32) NOT NULL,
    expires_at BIGINT NOT NULL,
    records BIGINT NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (uid, batch),
    KEY eyrie_sync_batches_expiry (expires_at)
) ENGINE = InnoDB;

CREATE TABLE IF NOT EXISTS eyrie_sync_staged (
    uid BIGINT NOT NULL,
    batch BIGINT NOT NULL,
    id VARBINARY(64) NOT NULL,
    sort_index BIGINT,
    lifetime BIGINT,
    size BIGINT NOT NULL,
    payload LONGBLOB,
    PRIMARY KEY (uid, batch, id)
) ENGINE = InnoDB;
