-- A PostgreSQL database in format 1, under the tests' secret,
-- as a server left it at kill -9: a paused instance with state, a continuous one, a
-- tensor, a session with a kept answer, a labelled job and an upload with two revisions.
-- Every later release must open it, so it never changes.
CREATE SCHEMA aifu;
CREATE FUNCTION aifu.write_messages(bigint[], text[], bigint[], text[], bigint[], bigint[], bigint[], bigint[], bytea[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bigint[], bytea[], bigint[], bigint[], text[], bytea[]) RETURNS void
    LANGUAGE plpgsql
    AS $_$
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
$_$;
CREATE TABLE aifu.accounts (
    id text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    scopes text NOT NULL,
    workflows text NOT NULL,
    password text NOT NULL,
    digest bytea NOT NULL,
    stamp text NOT NULL,
    changed double precision NOT NULL
);
CREATE TABLE aifu.chunks (
    message bigint NOT NULL,
    number bigint NOT NULL,
    data bytea NOT NULL,
    checksum bigint
);
ALTER TABLE ONLY aifu.chunks ALTER COLUMN data SET STORAGE EXTERNAL;
CREATE TABLE aifu.clock (
    seconds double precision NOT NULL
);
CREATE TABLE aifu.controllers (
    id text NOT NULL,
    account text NOT NULL,
    key text NOT NULL,
    created double precision NOT NULL,
    touched double precision NOT NULL,
    client text,
    rowid bigint NOT NULL
);
ALTER TABLE aifu.controllers ALTER COLUMN rowid ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME aifu.controllers_rowid_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE aifu.entries (
    space text NOT NULL,
    key text NOT NULL COLLATE pg_catalog."C",
    value text NOT NULL,
    expires double precision
);
CREATE TABLE aifu.format (
    number integer NOT NULL
);
CREATE TABLE aifu.instances (
    id text NOT NULL,
    controller text NOT NULL,
    name text NOT NULL,
    version text NOT NULL,
    options bytea NOT NULL,
    state text NOT NULL,
    changed double precision NOT NULL,
    reason text,
    counters bytea,
    rowid bigint NOT NULL,
    CONSTRAINT instances_state_check CHECK ((state = ANY (ARRAY['ACTIVE'::text, 'PAUSED'::text, 'STOPPED'::text, 'FAILED'::text])))
)
WITH (fillfactor='50');
ALTER TABLE aifu.instances ALTER COLUMN rowid ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME aifu.instances_rowid_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE aifu.jobs (
    id text NOT NULL,
    owner text NOT NULL COLLATE pg_catalog."C",
    workflow text NOT NULL,
    version text NOT NULL,
    state text NOT NULL,
    phase text NOT NULL,
    created double precision NOT NULL,
    due double precision NOT NULL,
    started double precision,
    ended double precision,
    expires double precision,
    expired boolean NOT NULL,
    progress double precision,
    failures bigint NOT NULL,
    strikes bigint NOT NULL,
    inputs bigint NOT NULL,
    inputs_size bigint NOT NULL,
    outputs bigint NOT NULL,
    outputs_size bigint NOT NULL,
    error text,
    terms text NOT NULL,
    meta text NOT NULL,
    gateway text NOT NULL,
    label text,
    checksum bigint,
    CONSTRAINT jobs_state_check CHECK ((state = ANY (ARRAY['queued'::text, 'running'::text, 'succeeded'::text, 'failed'::text, 'cancelled'::text])))
);
CREATE TABLE aifu.keys (
    stamp text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    account text NOT NULL,
    hash bytea NOT NULL,
    scopes text NOT NULL,
    rate text,
    created double precision NOT NULL,
    expires double precision
);
CREATE TABLE aifu.messages (
    id bigint NOT NULL,
    owner text NOT NULL,
    kind bigint NOT NULL,
    port text NOT NULL,
    exchange bigint NOT NULL,
    sequence bigint NOT NULL,
    attempts bigint NOT NULL,
    size bigint NOT NULL,
    data bytea,
    checksum bigint
);
ALTER TABLE ONLY aifu.messages ALTER COLUMN data SET STORAGE EXTERNAL;
CREATE TABLE aifu.sessions (
    id text NOT NULL,
    account text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL COLLATE pg_catalog."C",
    workflow text NOT NULL,
    created double precision NOT NULL,
    used double precision NOT NULL
);
CREATE VIEW aifu.owners AS
 SELECT instances.id,
    instances.version
   FROM aifu.instances
  WHERE (instances.state <> 'STOPPED'::text)
UNION ALL
 SELECT jobs.id,
    jobs.version
   FROM aifu.jobs
  WHERE (NOT jobs.expired)
UNION ALL
 SELECT sessions.id,
    ''::text AS version
   FROM aifu.sessions;
CREATE TABLE aifu.receipts (
    key bytea NOT NULL,
    fingerprint bytea NOT NULL,
    expires double precision NOT NULL,
    answer bytea NOT NULL,
    checksum bigint,
    account text,
    owner text
);
CREATE TABLE aifu.removed (
    id text NOT NULL,
    name text
);
CREATE TABLE aifu.revision (
    value text NOT NULL
);
CREATE TABLE aifu.revisions (
    upload text NOT NULL,
    revision bigint NOT NULL,
    created double precision NOT NULL,
    source bytea NOT NULL,
    checksum bigint
);
CREATE TABLE aifu.secrets (
    name text NOT NULL,
    sealed bytea NOT NULL
);
CREATE TABLE aifu.uploads (
    id text NOT NULL,
    account text NOT NULL,
    name text NOT NULL,
    source bytea NOT NULL,
    checksum bigint
);
CREATE TABLE aifu.versions (
    id text NOT NULL,
    pin bytea NOT NULL
);
CREATE TABLE aifu.webhooks (
    id text NOT NULL,
    sender text NOT NULL,
    receiver text NOT NULL,
    due double precision NOT NULL,
    failures bigint NOT NULL,
    job text NOT NULL
);
INSERT INTO aifu.accounts VALUES ('5c82af0e559ed9f8b489e11e6f3451e9', 'first', 'admin,control,data,publish', 'null', 'scrypt$32768$8$1$353f2f42190a3323a0aa7cdac32d0cbe$1afc73ee0ee5bfc06f410f07beda9a1184edde83938cf74fe950d178c3e7ea63', '\x1abfdf9a70e9d9737ce4609f09b69e5cfadc83c66b1dc0f39189a1d0a3752841978f700a4478b5aafb25fee08312a8ce9145120914975f8d2d46a01ebcbfcc2702b146958ac82360f1e17a5de7cee1848b3ca122c84502cf85357c44f1a5b205aa47ed961f96dba6b44ed805de620120e8742baea32ee1c5cd9f5df79ca0eef0ec4793808481158a7722eaaf2098f9dd7b98b4d45fb7', '83ea4a09e8f36270', 1798610448.5654862);
INSERT INTO aifu.clock VALUES (0);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('2e8cf346-050b-4792-9957-c14e82019688', '5c82af0e559ed9f8b489e11e6f3451e9', 'PREFIX', 1798610779.6257708, 0.028819361999921966, NULL, 1);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('dbfc350f-489c-4f5f-b34f-cbf8908b6ad2', '5c82af0e559ed9f8b489e11e6f3451e9', 'cfca42b6106558b747d02ddf5433fdd8', 1798610779.7819464, 0.18499382000118203, NULL, 2);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('4a1ee311-8ac7-459b-ba5d-24857f7b465a', '5c82af0e559ed9f8b489e11e6f3451e9', 'b57ef012c7cb6e16cdb096d6606b1d05', 1798610779.8944907, 0.29753833600079815, NULL, 3);
INSERT INTO aifu.entries VALUES ('changes of uploads', '5c82af0e559ed9f8b489e11e6f3451e9', '2', NULL);
INSERT INTO aifu.format VALUES (1);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('6316026e-aabf-4a84-991c-f5e85b28beeb', '2e8cf346-050b-4792-9957-c14e82019688', 'Diary', '4cc5eb1b18395d45d58d1f13ac8941c5', '\x7b226d6f6465223a2273747265616d222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d', 'PAUSED', 1798610779.6579797, NULL, '\x7b2265786368616e676573223a312c22706f727473223a7b224f7574707574223a5b312c312c312c302c66616c73655d7d7d0a31333039393431323232', 1);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('1e5f0dfb-a62f-4df2-b313-742caada71e7', '2e8cf346-050b-4792-9957-c14e82019688', 'live', '41adaeb6670ea57060afeaa9ade9ed3a', '\x7b226d6f6465223a22636f6e74696e756f7573222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d', 'ACTIVE', 1798610779.6639, NULL, '\x7b2265786368616e676573223a322c22706f727473223a7b22426f7468223a5b312c322c322c302c66616c73655d7d7d0a343130373030333135', 2);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('f9175d63-4b31-44fb-881b-0bce6086ab81', '2e8cf346-050b-4792-9957-c14e82019688', 'double', '7f41dfd1cfaf8d3bfabf854aca315417', '\x7b226d6f6465223a2273747265616d222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d', 'ACTIVE', 1798610779.701031, NULL, '\x7b2265786368616e676573223a312c22706f727473223a7b224f7574707574223a5b312c312c312c302c66616c73655d7d7d0a31333039393431323232', 3);
INSERT INTO aifu.jobs VALUES ('ae0f2275-d92a-428d-9787-2eecc83726b8', '5c82af0e559ed9f8b489e11e6f3451e9', 'pair', '27dcfbf9c214ce8d0b2292045e09ed88', 'succeeded', 'running', 1798610779.754675, 1798610779.7546835, 1798610779.769754, 1798610779.774927, 1799215579.774927, false, 1, 0, 0, 13, 39, 14, 29, NULL, '{"retries":0,"retry_delay":1,"webhook":null,"keep_seconds":null,"tombstone_seconds":0,"deadline":null,"links":{},"revision":null,"reruns":0}', '{}', '', 'kept', 3723540830);
INSERT INTO aifu.messages VALUES (2, '6316026e-aabf-4a84-991c-f5e85b28beeb', 1, 'Output', 1, 1, 0, 3, '\x6f6e65', 2818473614);
INSERT INTO aifu.messages VALUES (3, '6316026e-aabf-4a84-991c-f5e85b28beeb', 4, 'Diary', 0, 1, 0, 88, '\x8005952b000000000000007d948c00947d948c054469617279947d948c07656e7472696573948c096c6973745b7374725d947373732e80059517000000000000007d948c07656e7472696573945d948c036f6e659461732e', 4253153637);
INSERT INTO aifu.messages VALUES (4, '6316026e-aabf-4a84-991c-f5e85b28beeb', 0, 'text', 2, 0, 0, 3, '\x74776f', 3868933712);
INSERT INTO aifu.messages VALUES (6, '1e5f0dfb-a62f-4df2-b313-742caada71e7', 4, 'pair <- left', 0, 1, 0, 1, '\x61', 2941689919);
INSERT INTO aifu.messages VALUES (8, '1e5f0dfb-a62f-4df2-b313-742caada71e7', 1, 'Both', 2, 1, 0, 2, '\x6162', 2274070391);
INSERT INTO aifu.messages VALUES (9, '1e5f0dfb-a62f-4df2-b313-742caada71e7', 4, 'pair <- right', 0, 1, 0, 1, '\x62', 2339918704);
INSERT INTO aifu.messages VALUES (11, 'f9175d63-4b31-44fb-881b-0bce6086ab81', 1, 'Output', 1, 1, 0, 160, '\x934e554d5059010076007b276465736372273a20273c6938272c2027666f727472616e5f6f72646572273a2046616c73652c20277368617065273a2028322c2032297d2020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020200a0200000000000000040000000000000006000000000000000800000000000000', 2330426967);
INSERT INTO aifu.messages VALUES (12, '2b498140-57c4-4ba6-8fb3-2be293c2fb94', 4, 'Diary', 0, 1, 0, 100, '\x8005952b000000000000007d948c00947d948c054469617279947d948c07656e7472696573948c096c6973745b7374725d947373732e80059523000000000000007d948c07656e7472696573945d94288c056669727374948c067365636f6e649465732e', 166604320);
INSERT INTO aifu.messages VALUES (13, 'ae0f2275-d92a-428d-9787-2eecc83726b8', 0, '', 0, 0, 0, 39, '\x8005951c000000000000007d94288c046c65667494430178948c0572696768749443017994752e', 2597491381);
INSERT INTO aifu.messages VALUES (14, 'ae0f2275-d92a-428d-9787-2eecc83726b8', 1, '', 0, 0, 0, 29, '\x80059512000000000000007d948c064f7574707574944302787994732e', 1697571215);
INSERT INTO aifu.receipts VALUES ('\xa7af12892605466270a0696d9ffc1d523d1c4ad0', '\xb540d2109f013866464c5ce6838cbc61f99eeec3', 1798697179.741087, '\x2b6669727374', 2298105116, '5c82af0e559ed9f8b489e11e6f3451e9', '2b498140-57c4-4ba6-8fb3-2be293c2fb94');
INSERT INTO aifu.receipts VALUES ('\xc95b24326a8f9676914b8f336020af8dcc7d891f', '\xc1d4ecd759fdf075d6668dab4d3984c5291761c8', 1798697179.7491984, '\x2b6669727374207365636f6e64', 1826451208, '5c82af0e559ed9f8b489e11e6f3451e9', '2b498140-57c4-4ba6-8fb3-2be293c2fb94');
INSERT INTO aifu.revision VALUES ('2bb7dca3158a30b5');
INSERT INTO aifu.revisions VALUES ('7b2d6904-0d98-4449-abc6-04f70b09d876', 1, 1798610779.7875957, '\x7b226368616e6e656c73223a5b2241202d3e20706169722e6c656674222c2242202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 1710124017);
INSERT INTO aifu.revisions VALUES ('7b2d6904-0d98-4449-abc6-04f70b09d876', 2, 1798610779.8991764, '\x7b226368616e6e656c73223a5b2242202d3e20706169722e6c656674222c2241202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 2076568867);
INSERT INTO aifu.secrets VALUES ('token.key', '\x6f60e92e63b3d2fec225884e02fdc173e7cc6178580a4d0ea8a0cea01da434bcfeaf9d78a53f9bcd575130856a1b39e89134cfea0a3085678843b395');
INSERT INTO aifu.secrets VALUES ('digest.key', '\x66d42d5642916b70de148fa97fa20a4191f45e05427f2aade10dadb4c395e905a77d3bea274346a6c3d842fa331726b3ef4342c3eda4d00519bc07f8');
INSERT INTO aifu.sessions VALUES ('2b498140-57c4-4ba6-8fb3-2be293c2fb94', '5c82af0e559ed9f8b489e11e6f3451e9', 'diary', 'talk', 'Diary', 1798610779.7358375, 1798610779.7358375);
INSERT INTO aifu.uploads VALUES ('7b2d6904-0d98-4449-abc6-04f70b09d876', '5c82af0e559ed9f8b489e11e6f3451e9', 'mine', '\x7b226368616e6e656c73223a5b2242202d3e20706169722e6c656674222c2241202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 2076568867);
INSERT INTO aifu.versions VALUES ('4cc5eb1b18395d45d58d1f13ac8941c5', '\x7b226e616d65223a224469617279222c227465787473223a5b5d2c226e6573746564223a5b5d2c22706f727473223a7b2245787465726e616c506f727473223a5b7b224e616d65223a2274657874222c22446972656374696f6e223a22496e707574222c224461746154797065223a22737472696e67222c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d2c7b224e616d65223a224f7574707574222c22446972656374696f6e223a224f7574707574222c224461746154797065223a22737472696e67222c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d5d7d7d');
INSERT INTO aifu.versions VALUES ('41adaeb6670ea57060afeaa9ade9ed3a', '\x7b226e616d65223a226c697665222c227465787473223a5b5b226c697665222c225a58686c593356306157397549443067496d4e76626e5270626e567664584d69436d4e6f595735755a57787a4944306757794a735a575a304943302b49484268615849756247566d6443497349434a796157646f644341745069427759576c794c6e4a705a32683049697767496e42686158497554335630634856304943302b49454a766447676958516f3d225d5d2c226e6573746564223a5b5d2c22706f727473223a7b2245787465726e616c506f727473223a5b7b224e616d65223a226c656674222c22446972656374696f6e223a22496e707574222c224461746154797065223a22737472696e67222c22506f72744e756d626572223a312c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d2c7b224e616d65223a227269676874222c22446972656374696f6e223a22496e707574222c224461746154797065223a22737472696e67222c22506f72744e756d626572223a322c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d2c7b224e616d65223a22426f7468222c22446972656374696f6e223a224f7574707574222c224461746154797065223a22737472696e67222c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d5d7d7d');
INSERT INTO aifu.versions VALUES ('7f41dfd1cfaf8d3bfabf854aca315417', '\x7b226e616d65223a22646f75626c65222c227465787473223a5b5d2c226e6573746564223a5b5d2c22706f727473223a7b2245787465726e616c506f727473223a5b7b224e616d65223a2276616c756573222c22446972656374696f6e223a22496e707574222c224461746154797065223a2274656e736f72222c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d2c7b224e616d65223a224f7574707574222c22446972656374696f6e223a224f7574707574222c224461746154797065223a2274656e736f72222c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d5d7d7d');
INSERT INTO aifu.versions VALUES ('27dcfbf9c214ce8d0b2292045e09ed88', '\x7b226e616d65223a2270616972222c227465787473223a5b5d2c226e6573746564223a5b5d2c22706f727473223a7b2245787465726e616c506f727473223a5b7b224e616d65223a226c656674222c22446972656374696f6e223a22496e707574222c224461746154797065223a22737472696e67222c22506f72744e756d626572223a312c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d2c7b224e616d65223a227269676874222c22446972656374696f6e223a22496e707574222c224461746154797065223a22737472696e67222c22506f72744e756d626572223a322c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d2c7b224e616d65223a224f7574707574222c22446972656374696f6e223a224f7574707574222c224461746154797065223a22737472696e67222c22546563686e6f6c6f6779223a22536f667477617265222c2250726f746f636f6c223a22222c22497352656d6f7465223a66616c73657d5d7d7d');
SELECT pg_catalog.setval('aifu.controllers_rowid_seq', 3, true);
SELECT pg_catalog.setval('aifu.instances_rowid_seq', 3, true);
ALTER TABLE ONLY aifu.accounts
    ADD CONSTRAINT accounts_name_key UNIQUE (name);
ALTER TABLE ONLY aifu.accounts
    ADD CONSTRAINT accounts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.chunks
    ADD CONSTRAINT chunks_pkey PRIMARY KEY (message, number);
ALTER TABLE ONLY aifu.controllers
    ADD CONSTRAINT controllers_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.entries
    ADD CONSTRAINT entries_pkey PRIMARY KEY (space, key);
ALTER TABLE ONLY aifu.instances
    ADD CONSTRAINT instances_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.keys
    ADD CONSTRAINT keys_hash_key UNIQUE (hash);
ALTER TABLE ONLY aifu.keys
    ADD CONSTRAINT keys_name_key UNIQUE (name);
ALTER TABLE ONLY aifu.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (stamp);
ALTER TABLE ONLY aifu.messages
    ADD CONSTRAINT messages_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.receipts
    ADD CONSTRAINT receipts_pkey PRIMARY KEY (key);
ALTER TABLE ONLY aifu.removed
    ADD CONSTRAINT removed_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.revisions
    ADD CONSTRAINT revisions_pkey PRIMARY KEY (upload, revision);
ALTER TABLE ONLY aifu.secrets
    ADD CONSTRAINT secrets_pkey PRIMARY KEY (name);
ALTER TABLE ONLY aifu.sessions
    ADD CONSTRAINT sessions_account_name_key_key UNIQUE (account, name, key);
ALTER TABLE ONLY aifu.sessions
    ADD CONSTRAINT sessions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.uploads
    ADD CONSTRAINT uploads_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.versions
    ADD CONSTRAINT versions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY aifu.webhooks
    ADD CONSTRAINT webhooks_pkey PRIMARY KEY (id);
CREATE INDEX entries_expires_idx ON aifu.entries USING btree (expires) WHERE (expires IS NOT NULL);
CREATE INDEX instances_controller_idx ON aifu.instances USING btree (controller);
CREATE INDEX jobs_gateway_expires_idx ON aifu.jobs USING btree (gateway, expires) WHERE (expires IS NOT NULL);
CREATE INDEX jobs_owner_ended_idx ON aifu.jobs USING btree (owner, ended) WHERE ((ended IS NOT NULL) AND (inputs <> 0));
CREATE INDEX jobs_owner_label_created_idx ON aifu.jobs USING btree (owner, label, created) WHERE (label IS NOT NULL);
CREATE INDEX jobs_owner_state_created_idx ON aifu.jobs USING btree (owner, state, created);
CREATE INDEX jobs_owner_version_due_idx ON aifu.jobs USING btree (owner, version, due) WHERE (ended IS NULL);
CREATE INDEX messages_owner_idx ON aifu.messages USING btree (owner) WHERE (kind = 4);
CREATE INDEX receipts_expires_idx ON aifu.receipts USING btree (expires);
CREATE INDEX receipts_owner_idx ON aifu.receipts USING btree (owner) WHERE (owner IS NOT NULL);
CREATE INDEX sessions_used_idx ON aifu.sessions USING btree (used);
CREATE INDEX uploads_account_idx ON aifu.uploads USING btree (account);
CREATE INDEX webhooks_sender_left_due_idx ON aifu.webhooks USING btree (sender, "left"(receiver, 500), due);
