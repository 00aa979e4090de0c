-- Seconds that the server has been up, in all. Idle time is measured on this clock.
CREATE TABLE clock (seconds REAL NOT NULL);
INSERT INTO clock VALUES (0);

CREATE TABLE uploads (
    id      TEXT PRIMARY KEY,
    account TEXT NOT NULL,
    name    TEXT NOT NULL,
    source  BLOB NOT NULL
);

CREATE TABLE controllers (
    id      TEXT PRIMARY KEY,
    account TEXT NOT NULL,
    key     TEXT NOT NULL,
    created REAL NOT NULL,
    touched REAL NOT NULL
);

-- A workflow as it was when work on it began, named by its hash.
CREATE TABLE versions (id TEXT PRIMARY KEY, pin BLOB NOT NULL);

CREATE TABLE instances (
    id         TEXT PRIMARY KEY,
    controller TEXT NOT NULL,
    name       TEXT NOT NULL,
    version    TEXT NOT NULL,
    options    BLOB NOT NULL,
    state      TEXT NOT NULL CHECK (state IN ('ACTIVE', 'PAUSED', 'STOPPED', 'FAILED')),
    changed    REAL NOT NULL,
    reason     TEXT,
    counters   BLOB
);
CREATE INDEX instances_by_controller ON instances (controller);

-- Inputs, outputs and saved state. The server knows their ids, so no further index slows the writer.
CREATE TABLE messages (
    id       INTEGER PRIMARY KEY,
    owner    TEXT NOT NULL,
    kind     INTEGER NOT NULL,
    port     TEXT NOT NULL,
    exchange INTEGER NOT NULL,
    sequence INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    size     INTEGER NOT NULL,
    data     BLOB -- NULL if it is in chunks
);

CREATE TABLE chunks (
    message INTEGER NOT NULL,
    number  INTEGER NOT NULL,
    data    BLOB NOT NULL,
    PRIMARY KEY (message, number)
);

-- Whose messages are still needed. The others are swept away at start.
CREATE VIEW owners AS SELECT id, version FROM instances WHERE state != 'STOPPED';

CREATE TABLE receipts (
    key         BLOB PRIMARY KEY,
    fingerprint BLOB NOT NULL,
    expires     REAL NOT NULL,
    answer      BLOB NOT NULL
);
CREATE INDEX receipts_by_expiry ON receipts (expires);
