-- The queries on accounts and keys, for both databases. Each begins with its name.

-- name: accounts
SELECT id, name, scopes, workflows, password, digest, stamp, changed FROM accounts ORDER BY name;

-- name: add_account
INSERT INTO accounts (id, name, scopes, workflows, password, digest, stamp, changed)
SELECT :id, :name, :scopes, :workflows, :password, :digest, :stamp, :changed
WHERE NOT (:only_first AND EXISTS (SELECT 1 FROM accounts)) ON CONFLICT DO NOTHING;

-- name: set_credentials
UPDATE accounts SET password = :password, digest = :digest, stamp = :stamp, changed = :changed WHERE id = :id;

-- name: delete_account
DELETE FROM accounts WHERE id = :id;

-- name: delete_keys_of_account
DELETE FROM keys WHERE account = :id;

-- name: add_removed
INSERT INTO removed (id, name) SELECT id, name FROM accounts WHERE id = :id ON CONFLICT DO NOTHING;

-- name: was_removed
SELECT 1 FROM removed WHERE name = :name LIMIT 1;

-- name: removed
SELECT id FROM removed;

-- name: keys
SELECT stamp, name, account, hash, scopes, rate, created, expires FROM keys ORDER BY name;

-- name: add_key
INSERT INTO keys (stamp, name, account, hash, scopes, rate, created, expires)
SELECT :stamp, :name, id, :hash, :scopes, :rate, :created, :expires FROM accounts WHERE id = :account
ON CONFLICT DO NOTHING;

-- name: delete_key
DELETE FROM keys WHERE name = :name;

-- name: accounts_revision
SELECT value FROM revision;

-- name: set_accounts_revision
UPDATE revision SET value = :value;
