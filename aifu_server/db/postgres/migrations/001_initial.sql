-- The tables of SQLite's journal and accounts, whose migrations explain the columns.
-- Text that is compared or sorted has the collation "C", so that it is ordered as in SQLite.

CREATE TABLE clock (seconds float8 NOT NULL);
INSERT INTO clock VALUES (0);

CREATE TABLE uploads (
    id       text PRIMARY KEY,
    account  text NOT NULL,
    name     text NOT NULL,
    source   bytea NOT NULL,
    checksum bigint
);
CREATE INDEX ON uploads (account);

CREATE TABLE revisions (
    upload   text NOT NULL,
    revision bigint NOT NULL,
    created  float8 NOT NULL,
    source   bytea NOT NULL,
    checksum bigint,
    PRIMARY KEY (upload, revision)
);

CREATE TABLE controllers (
    id      text PRIMARY KEY,
    account text NOT NULL,
    key     text NOT NULL,
    created float8 NOT NULL,
    touched float8 NOT NULL,
    client  text,
    rowid   bigint GENERATED ALWAYS AS IDENTITY
);

CREATE TABLE versions (id text PRIMARY KEY, pin bytea NOT NULL);

CREATE TABLE instances (
    id         text PRIMARY KEY,
    controller text NOT NULL,
    name       text NOT NULL,
    version    text NOT NULL,
    options    bytea NOT NULL,
    state      text NOT NULL CHECK (state IN ('ACTIVE', 'PAUSED', 'STOPPED', 'FAILED')),
    changed    float8 NOT NULL,
    reason     text,
    counters   bytea,
    rowid      bigint GENERATED ALWAYS AS IDENTITY
) WITH (fillfactor = 50); -- its counters change with every exchange
CREATE INDEX ON instances (controller);

CREATE TABLE sessions (
    id       text PRIMARY KEY,
    account  text NOT NULL,
    name     text COLLATE "C" NOT NULL,
    key      text COLLATE "C" NOT NULL,
    workflow text NOT NULL,
    created  float8 NOT NULL,
    used     float8 NOT NULL,
    UNIQUE (account, name, key)
);
CREATE INDEX ON sessions (used);

CREATE TABLE messages (
    id       bigint PRIMARY KEY,
    owner    text NOT NULL,
    kind     bigint NOT NULL,
    port     text NOT NULL,
    exchange bigint NOT NULL,
    sequence bigint NOT NULL,
    attempts bigint NOT NULL,
    size     bigint NOT NULL,
    data     bytea,
    checksum bigint
);
CREATE INDEX ON messages (owner) WHERE kind = 4;

CREATE TABLE chunks (
    message  bigint NOT NULL,
    number   bigint NOT NULL,
    data     bytea NOT NULL,
    checksum bigint,
    PRIMARY KEY (message, number)
);
-- Most payloads are gone within seconds, so compressing them would only take time.
ALTER TABLE messages ALTER data SET STORAGE EXTERNAL;
ALTER TABLE chunks ALTER data SET STORAGE EXTERNAL;

CREATE TABLE receipts (
    key         bytea PRIMARY KEY,
    fingerprint bytea NOT NULL,
    expires     float8 NOT NULL,
    answer      bytea NOT NULL,
    checksum    bigint,
    account     text,
    owner       text
);
CREATE INDEX ON receipts (expires);
CREATE INDEX ON receipts (owner) WHERE owner IS NOT NULL;

CREATE TABLE jobs (
    id           text PRIMARY KEY,
    owner        text COLLATE "C" NOT NULL,
    workflow     text NOT NULL,
    version      text NOT NULL,
    state        text NOT NULL CHECK (state IN ('queued', 'running', 'succeeded', 'failed', 'cancelled')),
    phase        text NOT NULL,
    created      float8 NOT NULL,
    due          float8 NOT NULL,
    started      float8,
    ended        float8,
    expires      float8,
    expired      boolean NOT NULL,
    progress     float8,
    failures     bigint NOT NULL,
    strikes      bigint NOT NULL,
    inputs       bigint NOT NULL,
    inputs_size  bigint NOT NULL,
    outputs      bigint NOT NULL,
    outputs_size bigint NOT NULL,
    error        text,
    terms        text NOT NULL,
    meta         text NOT NULL,
    gateway      text NOT NULL,
    label        text,
    checksum     bigint
);
CREATE INDEX ON jobs (owner, version, due) WHERE ended IS NULL;
CREATE INDEX ON jobs (owner, state, created);
CREATE INDEX ON jobs (gateway, expires) WHERE expires IS NOT NULL;
CREATE INDEX ON jobs (owner, label, created) WHERE label IS NOT NULL;
CREATE INDEX ON jobs (owner, ended) WHERE ended IS NOT NULL AND inputs != 0;

CREATE VIEW owners AS
    SELECT id, version FROM instances WHERE state != 'STOPPED'
    UNION ALL SELECT id, version FROM jobs WHERE NOT expired
    UNION ALL SELECT id, '' FROM sessions;

CREATE TABLE webhooks (
    id       text PRIMARY KEY,
    sender   text NOT NULL,
    receiver text NOT NULL,
    due      float8 NOT NULL,
    failures bigint NOT NULL,
    job      text NOT NULL
);
CREATE INDEX ON webhooks (sender, left(receiver, 500), due); -- a whole URL may be too long for an index

CREATE TABLE entries (
    space   text NOT NULL,
    key     text COLLATE "C" NOT NULL,
    value   text NOT NULL,
    expires float8,
    PRIMARY KEY (space, key)
);
CREATE INDEX ON entries (expires) WHERE expires IS NOT NULL;

CREATE TABLE accounts (
    id        text PRIMARY KEY,
    name      text COLLATE "C" NOT NULL UNIQUE,
    scopes    text NOT NULL,
    workflows text NOT NULL,
    password  text NOT NULL,
    digest    bytea NOT NULL,
    stamp     text NOT NULL,
    changed   float8 NOT NULL
);

CREATE TABLE keys (
    stamp   text PRIMARY KEY,
    name    text COLLATE "C" NOT NULL UNIQUE,
    account text NOT NULL,
    hash    bytea NOT NULL UNIQUE,
    scopes  text NOT NULL,
    rate    text,
    created float8 NOT NULL,
    expires float8
);

CREATE TABLE removed (id text PRIMARY KEY, name text);
CREATE TABLE revision (value text NOT NULL);
INSERT INTO revision VALUES ('');

-- The keys that a home keeps as files, encrypted under `[state] secret`.
CREATE TABLE secrets (name text PRIMARY KEY, sealed bytea NOT NULL);

-- Runs the five bulk queries in their order, in one trip to the server. Each argument is one column of their rows.
CREATE FUNCTION write_messages(
    bigint[], text[], bigint[], text[], bigint[], bigint[], bigint[], bigint[], bytea[], bigint[],
    bigint[], bigint[], bigint[],
    bigint[], bigint[], bigint[], bigint[], bytea[], bigint[],
    bigint[],
    text[], bytea[]
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality($1) > 0 THEN
        INSERT INTO messages (id, owner, kind, port, exchange, sequence, attempts, size, data, checksum)
        SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10);
    END IF;
    IF cardinality($11) > 0 THEN
        UPDATE messages SET exchange = given.exchange, attempts = given.attempts,
            checksum = checksum - messages.exchange + given.exchange
        FROM unnest($11, $12, $13) AS given (id, exchange, attempts) WHERE messages.id = given.id;
    END IF;
    IF cardinality($14) > 0 THEN
        UPDATE messages SET exchange = given.exchange, sequence = given.sequence, size = given.size, data = given.data,
            checksum = given.checksum
        FROM unnest($14, $15, $16, $17, $18, $19) AS given (id, exchange, sequence, size, data, checksum)
        WHERE messages.id = given.id;
    END IF;
    IF cardinality($20) > 0 THEN
        DELETE FROM messages WHERE id = ANY ($20);
    END IF;
    IF cardinality($21) > 0 THEN
        UPDATE instances SET counters = given.counters
        FROM unnest($21, $22) AS given (id, counters) WHERE instances.id = given.id;
    END IF;
END
$$;
