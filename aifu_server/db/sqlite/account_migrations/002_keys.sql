-- A file in format 1 has this table only if an account was removed from it.
CREATE TABLE IF NOT EXISTS removed (id TEXT PRIMARY KEY);
ALTER TABLE removed ADD COLUMN name TEXT;

CREATE TABLE keys (
    stamp   TEXT PRIMARY KEY,
    name    TEXT NOT NULL UNIQUE,
    account TEXT NOT NULL,
    hash    BLOB NOT NULL UNIQUE,
    scopes  TEXT NOT NULL,
    rate    TEXT, -- such as 60/min
    created REAL NOT NULL,
    expires REAL
);
