-- Each upload's last revisions. An upload that is there already becomes its revision 1.
CREATE TABLE revisions (
    upload   TEXT NOT NULL,
    revision INTEGER NOT NULL,
    created  REAL NOT NULL,
    source   BLOB NOT NULL,
    PRIMARY KEY (upload, revision)
);
INSERT INTO revisions (upload, revision, created, source) SELECT id, 1, strftime('%s', 'now'), source FROM uploads;
CREATE INDEX uploads_by_account ON uploads (account);

-- Conversations by key. A session's state is in messages, like an instance's.
CREATE TABLE sessions (
    id       TEXT PRIMARY KEY,
    account  TEXT NOT NULL,
    name     TEXT NOT NULL, -- the workflow's name, folded
    key      TEXT NOT NULL,
    workflow TEXT NOT NULL,
    created  REAL NOT NULL,
    used     REAL NOT NULL,
    UNIQUE (account, name, key)
);
CREATE INDEX sessions_by_use ON sessions (used);
CREATE INDEX state_by_owner ON messages (owner) WHERE kind = 4;

DROP VIEW owners;
CREATE VIEW owners AS
    SELECT id, version FROM instances WHERE state != 'STOPPED'
    UNION ALL SELECT id, version FROM jobs WHERE NOT expired
    UNION ALL SELECT id, '' FROM sessions;

ALTER TABLE jobs ADD COLUMN label TEXT;
CREATE INDEX jobs_by_label ON jobs (owner, label, created) WHERE label IS NOT NULL;
CREATE INDEX ended_jobs_with_inputs ON jobs (owner, ended) WHERE ended IS NOT NULL AND inputs != 0;

-- Checksums. `checksum()` is the function in db/checksums.py.
ALTER TABLE messages ADD COLUMN checksum INTEGER;
UPDATE messages SET checksum = checksum(data, id, kind, port, sequence, size, owner) + exchange;
ALTER TABLE chunks ADD COLUMN checksum INTEGER;
UPDATE chunks SET checksum = checksum(data, message, number);
ALTER TABLE receipts ADD COLUMN checksum INTEGER;
UPDATE receipts SET checksum = checksum(answer);
ALTER TABLE jobs ADD COLUMN checksum INTEGER;
UPDATE jobs SET checksum = checksum(NULL, id, owner, workflow, version, inputs, outputs, error, terms, meta, label);
ALTER TABLE uploads ADD COLUMN checksum INTEGER;
UPDATE uploads SET checksum = checksum(source, id);
ALTER TABLE revisions ADD COLUMN checksum INTEGER;
UPDATE revisions SET checksum = checksum(source, upload);

-- Whose quota an idempotency record counts against, and what it is deleted with. Older records only expire.
ALTER TABLE receipts ADD COLUMN account TEXT;
ALTER TABLE receipts ADD COLUMN owner TEXT;
CREATE INDEX receipts_by_owner ON receipts (owner) WHERE owner IS NOT NULL;

-- The name that the controller's client gave itself, if any.
ALTER TABLE controllers ADD COLUMN client TEXT;

-- The marketplace's record of a task names its user, so it expires with the task.
UPDATE entries SET expires = coalesce((SELECT expires FROM jobs WHERE id = substr(entries.key, 6)), 0)
WHERE space = 'marketplace' AND key LIKE 'task %' AND expires IS NULL;

-- No query needs it. It is a second copy, with which SQLite's check at start-up finds damage to a controller.
CREATE INDEX controllers_copy ON controllers (id, account, key);
