CREATE TABLE eyrie_commons (one INTEGER NOT NULL PRIMARY KEY, id TEXT NOT NULL);
INSERT INTO eyrie_commons VALUES (1, lower(hex(randomblob(16))));
