CREATE TABLE accounts (
    id        TEXT PRIMARY KEY,
    name      TEXT NOT NULL UNIQUE,
    scopes    TEXT NOT NULL,
    workflows TEXT NOT NULL, -- JSON: a list of patterns, or null for all
    password  TEXT NOT NULL,
    digest    BLOB NOT NULL,
    stamp     TEXT NOT NULL,
    changed   REAL NOT NULL
);
CREATE TABLE revision (value TEXT NOT NULL);
INSERT INTO revision (value) VALUES ('');
