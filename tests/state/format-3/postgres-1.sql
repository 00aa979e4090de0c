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
INSERT INTO aifu.accounts VALUES ('789b006068fabfe43db3623968b33351', 'first', 'admin,control,data,publish', 'null', 'scrypt$32768$8$1$883ae8870266ac7cccdf8f1705954f86$860e0ee6843da8c44e795a0a90e94c054dd69eaffbcb52e285068ec894870da7', '\x009c5797838db34aa5ace249b679e4bce274d316dbc7849c2a5576b4b278b350f0c94cc9f006421370a4652b6ca642d4211550ff8a7dd15ab4d53f898c1c55d52462c7358b161996ba5b1cf538d0d784a949564d1f98a0604711f04410540fc85426e1b1fcfdf78d92abd6dd1a506e2d4ed410c2309b30283de32b8099f305241bbfbb4bd51bb70ad07ba53840ef30796c2640809260', '68d826cba8133613', 1798610815.629741);
INSERT INTO aifu.clock VALUES (0);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('85770c36-256c-4ca7-a616-a954c6285776', '789b006068fabfe43db3623968b33351', 'PREFIX', 1798611146.9537296, 0.035571497999626445, NULL, 1);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('dd9ce895-fa35-47f5-a888-9529d26c4617', '789b006068fabfe43db3623968b33351', '39a12902a052d6b0a4b3b7027523e171', 1798611147.1231446, 0.20498618999954488, NULL, 2);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('243284b7-ccf3-4bf8-8430-a9156f3a2555', '789b006068fabfe43db3623968b33351', '4f4bcc2c51736d44f7d72fe0b38a0fcc', 1798611147.2347913, 0.3166335199985042, NULL, 3);
INSERT INTO aifu.entries VALUES ('changes of uploads', '789b006068fabfe43db3623968b33351', '2', NULL);
INSERT INTO aifu.format VALUES (1);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('efe7b0b3-9371-4588-9772-dedb54704184', '85770c36-256c-4ca7-a616-a954c6285776', 'Diary', '4cc5eb1b18395d45d58d1f13ac8941c5', '\x7b226d6f6465223a2273747265616d222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d', 'PAUSED', 1798611147.0049205, NULL, '\x7b2265786368616e676573223a312c22706f727473223a7b224f7574707574223a5b312c312c312c302c66616c73655d7d7d0a31333039393431323232', 1);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('248e97ef-2350-4608-b3a7-468cbeadad2a', '85770c36-256c-4ca7-a616-a954c6285776', 'live', '41adaeb6670ea57060afeaa9ade9ed3a', '\x7b226d6f6465223a22636f6e74696e756f7573222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d', 'ACTIVE', 1798611147.0160396, NULL, '\x7b2265786368616e676573223a322c22706f727473223a7b22426f7468223a5b312c322c322c302c66616c73655d7d7d0a343130373030333135', 2);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('f229187a-7a8c-4fbe-8cc2-c3f66f607772', '85770c36-256c-4ca7-a616-a954c6285776', 'double', '7f41dfd1cfaf8d3bfabf854aca315417', '\x7b226d6f6465223a2273747265616d222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d', 'ACTIVE', 1798611147.0301597, NULL, '\x7b2265786368616e676573223a312c22706f727473223a7b224f7574707574223a5b312c312c312c302c66616c73655d7d7d0a31333039393431323232', 3);
INSERT INTO aifu.jobs VALUES ('ab9b6d73-0942-4ce7-a0c5-6be4707d6075', '789b006068fabfe43db3623968b33351', 'pair', '27dcfbf9c214ce8d0b2292045e09ed88', 'succeeded', 'running', 1798611147.093221, 1798611147.0932298, 1798611147.1139073, 1798611147.1166677, 1799215947.1166677, false, 1, 0, 0, 13, 39, 14, 29, NULL, '{"retries":0,"retry_delay":1,"webhook":null,"keep_seconds":null,"tombstone_seconds":0,"deadline":null,"links":{},"revision":null,"reruns":0}', '{}', '', 'kept', 2095008575);
INSERT INTO aifu.messages VALUES (2, 'efe7b0b3-9371-4588-9772-dedb54704184', 1, 'Output', 1, 1, 0, 3, '\x6f6e65', 613285101);
INSERT INTO aifu.messages VALUES (3, 'efe7b0b3-9371-4588-9772-dedb54704184', 4, 'Diary', 0, 1, 0, 88, '\x8005952b000000000000007d948c00947d948c054469617279947d948c07656e7472696573948c096c6973745b7374725d947373732e80059517000000000000007d948c07656e7472696573945d948c036f6e659461732e', 3659456787);
INSERT INTO aifu.messages VALUES (4, 'efe7b0b3-9371-4588-9772-dedb54704184', 0, 'text', 2, 0, 0, 3, '\x74776f', 1709751345);
INSERT INTO aifu.messages VALUES (6, '248e97ef-2350-4608-b3a7-468cbeadad2a', 4, 'pair <- left', 0, 1, 0, 1, '\x61', 3015139192);
INSERT INTO aifu.messages VALUES (8, '248e97ef-2350-4608-b3a7-468cbeadad2a', 1, 'Both', 2, 1, 0, 2, '\x6162', 1865398971);
INSERT INTO aifu.messages VALUES (9, '248e97ef-2350-4608-b3a7-468cbeadad2a', 4, 'pair <- right', 0, 1, 0, 1, '\x62', 2543430711);
INSERT INTO aifu.messages VALUES (11, 'f229187a-7a8c-4fbe-8cc2-c3f66f607772', 1, 'Output', 1, 1, 0, 160, '\x934e554d5059010076007b276465736372273a20273c6938272c2027666f727472616e5f6f72646572273a2046616c73652c20277368617065273a2028322c2032297d2020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020200a0200000000000000040000000000000006000000000000000800000000000000', 1951011902);
INSERT INTO aifu.messages VALUES (12, '5669b378-f0f4-4aaa-b5ba-c27aa6f13af6', 4, 'Diary', 0, 1, 0, 100, '\x8005952b000000000000007d948c00947d948c054469617279947d948c07656e7472696573948c096c6973745b7374725d947373732e80059523000000000000007d948c07656e7472696573945d94288c056669727374948c067365636f6e649465732e', 518408343);
INSERT INTO aifu.messages VALUES (13, 'ab9b6d73-0942-4ce7-a0c5-6be4707d6075', 0, '', 0, 0, 0, 39, '\x8005951c000000000000007d94288c046c65667494430178948c0572696768749443017994752e', 1139634491);
INSERT INTO aifu.messages VALUES (14, 'ab9b6d73-0942-4ce7-a0c5-6be4707d6075', 1, '', 0, 0, 0, 29, '\x80059512000000000000007d948c064f7574707574944302787994732e', 411329439);
INSERT INTO aifu.receipts VALUES ('\xb65c14946e9965cdd7959be31e89391f01e258da', '\xb540d2109f013866464c5ce6838cbc61f99eeec3', 1798697547.07794, '\x2b6669727374', 2298105116, '789b006068fabfe43db3623968b33351', '5669b378-f0f4-4aaa-b5ba-c27aa6f13af6');
INSERT INTO aifu.receipts VALUES ('\x159084f3d3b45824092b543a1a6e8e5b26937965', '\xc1d4ecd759fdf075d6668dab4d3984c5291761c8', 1798697547.0861783, '\x2b6669727374207365636f6e64', 1826451208, '789b006068fabfe43db3623968b33351', '5669b378-f0f4-4aaa-b5ba-c27aa6f13af6');
INSERT INTO aifu.revision VALUES ('96fbd97c0d7d0b69');
INSERT INTO aifu.revisions VALUES ('f6fb7907-7f11-4bc9-9630-3dd2306ce385', 1, 1798611147.128664, '\x7b226368616e6e656c73223a5b2241202d3e20706169722e6c656674222c2242202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 1175841370);
INSERT INTO aifu.revisions VALUES ('f6fb7907-7f11-4bc9-9630-3dd2306ce385', 2, 1798611147.2423363, '\x7b226368616e6e656c73223a5b2242202d3e20706169722e6c656674222c2241202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 1480486024);
INSERT INTO aifu.secrets VALUES ('token.key', '\xa22b73bfe14e15672991db50aa83075357bfdc44cceccafab5d67bc13e64d3106147c16b18ca7274b94f9db0b9c2f9d0e135ff0edd7d93e4e23d83c3');
INSERT INTO aifu.secrets VALUES ('digest.key', '\x8291b57760254e9bbb6896bf5da64d892c8e2baa80ee3eb9142f9c5847eb0ad620763e7aa1f3846884888ecf16283ac6f4e1a98f3eee568459223914');
INSERT INTO aifu.sessions VALUES ('5669b378-f0f4-4aaa-b5ba-c27aa6f13af6', '789b006068fabfe43db3623968b33351', 'diary', 'talk', 'Diary', 1798611147.0709357, 1798611147.0709357);
INSERT INTO aifu.uploads VALUES ('f6fb7907-7f11-4bc9-9630-3dd2306ce385', '789b006068fabfe43db3623968b33351', 'mine', '\x7b226368616e6e656c73223a5b2242202d3e20706169722e6c656674222c2241202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 1480486024);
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
