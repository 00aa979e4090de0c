CREATE TABLE jobs (
    id           TEXT PRIMARY KEY,
    owner        TEXT NOT NULL, -- an account's id, or GATEWAY:USER
    workflow     TEXT NOT NULL,
    version      TEXT NOT NULL,
    state        TEXT NOT NULL CHECK (state IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')),
    phase        TEXT NOT NULL,
    created      REAL NOT NULL,
    due          REAL NOT NULL, -- it starts no sooner
    started      REAL,
    ended        REAL,
    expires      REAL,          -- when it is cancelled; once ended, emptied; once emptied, removed
    expired      INTEGER NOT NULL,
    progress     REAL,
    failures     INTEGER NOT NULL,
    strikes      INTEGER NOT NULL, -- how often it was running on its own when the server died
    inputs       INTEGER NOT NULL, -- a message's id, or 0
    inputs_size  INTEGER NOT NULL,
    outputs      INTEGER NOT NULL,
    outputs_size INTEGER NOT NULL,
    error        TEXT,
    terms        TEXT NOT NULL,
    meta         TEXT NOT NULL,
    gateway      TEXT NOT NULL
);
CREATE INDEX jobs_in_turn ON jobs (owner, version, due) WHERE ended IS NULL;
CREATE INDEX jobs_by_state ON jobs (owner, state, created);
CREATE INDEX jobs_by_expiry ON jobs (gateway, expires) WHERE expires IS NOT NULL;

DROP VIEW owners;
CREATE VIEW owners AS
    SELECT id, version FROM instances WHERE state != 'STOPPED'
    UNION ALL SELECT id, version FROM jobs WHERE NOT expired;

-- Not yet delivered. Each has its job's row as it ended, since the job may be gone first.
CREATE TABLE webhooks (
    id       TEXT PRIMARY KEY,
    sender   TEXT NOT NULL, -- an account's id, or GATEWAY:
    receiver TEXT NOT NULL, -- the URL without its query
    due      REAL NOT NULL,
    failures INTEGER NOT NULL,
    job      TEXT NOT NULL
);
CREATE INDEX webhooks_in_turn ON webhooks (sender, receiver, due);

CREATE TABLE entries (
    space   TEXT NOT NULL,
    key     TEXT NOT NULL,
    value   TEXT NOT NULL, -- JSON
    expires REAL,
    PRIMARY KEY (space, key)
) WITHOUT ROWID;
CREATE INDEX entries_by_expiry ON entries (expires) WHERE expires IS NOT NULL;
