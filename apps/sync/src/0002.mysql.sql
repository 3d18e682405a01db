CREATE TABLE IF NOT EXISTS eyrie_sync_imports (
    uid BIGINT NOT NULL PRIMARY KEY,
    source VARBINARY(22) NOT NULL,
    their_version BIGINT NOT NULL,
    own_version BIGINT,
    collection VARBINARY(128) NOT NULL,
    last_id VARBINARY(256) NOT NULL,
    KEY eyrie_sync_imports_unfinished (own_version)
) ENGINE = InnoDB;
