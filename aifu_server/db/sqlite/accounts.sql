-- The queries of accounts.db. Each begins with its name.

-- name: create
-- Format 1. Two processes may run this at once.
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS accounts (
    id        TEXT PRIMARY KEY,
    name      TEXT NOT NULL UNIQUE,
    scopes    TEXT NOT NULL,
    workflows TEXT NOT NULL, -- JSON: a list of patterns, or null for all
    password  TEXT NOT NULL,
    digest    BLOB NOT NULL,
    stamp     TEXT NOT NULL,
    changed   REAL NOT NULL
);
CREATE TABLE IF NOT EXISTS revision (value TEXT NOT NULL);
INSERT INTO revision (value) SELECT '' WHERE NOT EXISTS (SELECT 1 FROM revision);
PRAGMA user_version = 1;
COMMIT;

-- name: accounts
SELECT id, name, scopes, workflows, password, digest, stamp, changed FROM accounts ORDER BY name;

-- name: add_account
INSERT OR IGNORE INTO accounts (id, name, scopes, workflows, password, digest, stamp, changed)
SELECT :id, :name, :scopes, :workflows, :password, :digest, :stamp, :changed
WHERE NOT (:only_first AND EXISTS (SELECT 1 FROM accounts));

-- name: set_credentials
UPDATE accounts SET password = :password, digest = :digest, stamp = :stamp, changed = :changed WHERE id = :id;

-- name: delete_account
DELETE FROM accounts WHERE id = :id;

-- name: create_removed
-- The table is optional in format 1: the first removal makes it.
CREATE TABLE IF NOT EXISTS removed (id TEXT PRIMARY KEY);

-- name: has_removed
SELECT 1 FROM sqlite_master WHERE name = 'removed';

-- name: add_removed
INSERT OR IGNORE INTO removed (id) VALUES (:id);

-- name: removed
SELECT id FROM removed;

-- name: revision
SELECT value FROM revision;

-- name: set_revision
UPDATE revision SET value = :value;
