CREATE TABLE eyrie_password_changes (uid BIGINT NOT NULL PRIMARY KEY, changed_at BIGINT NOT NULL);
CREATE TABLE eyrie_profiles (uid BIGINT NOT NULL PRIMARY KEY, profile BYTEA NOT NULL);
