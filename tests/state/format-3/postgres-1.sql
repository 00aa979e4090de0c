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
INSERT INTO aifu.accounts VALUES ('794e2fcbb82b09c5a34825c10acaab14', 'first', 'admin,control,data,publish', 'null', 'scrypt$32768$8$1$699291bda2717e192bd9f27e03cd3acd$49bfa2509167c73211ddbda768d7c4345557de1156a3626083ddc72b5afa09d7', '\x35cb5eaa4b8fe12ca64e4af1a55c3af42d373c59e85909ed88312ebd2c6f2ac11edf1493af2fa422766e4dbb791f54dd8235e5ff6195a27b1ff3a6cbe839a74174a854cf672e675ab3819d271f90654342ef1f6509a7c7da500cf601c0ce6656dd77a5ac322a911f0392e106d2a94b9151977db8d17e9bc0117da7c13d3597a86507c2779129cfcb1dc3c2f691cddb2c7e08eab63956', '155afe8abaa1a541', 1798717194.5372567);
INSERT INTO aifu.clock VALUES (0);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('ad96c111-dda7-495f-9c5a-c139decf3402', '794e2fcbb82b09c5a34825c10acaab14', 'PREFIX', 1798717526.4913747, 0.0354692620003334, NULL, 1);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('3b1086d4-bb2e-4d64-b353-d14f2c65b728', '794e2fcbb82b09c5a34825c10acaab14', '9e6951839ad18fc75394b1688340bc13', 1798717526.6597228, 0.20381515599910927, NULL, 2);
INSERT INTO aifu.controllers OVERRIDING SYSTEM VALUE VALUES ('d47968a3-6e46-4c58-a611-c43fe36ebcb6', '794e2fcbb82b09c5a34825c10acaab14', '106095fd5b1723bfdafe3363964ed00a', 1798717526.7789788, 0.3230718129998422, NULL, 3);
INSERT INTO aifu.entries VALUES ('server', 'primary', '{"term":"7fd7bfe1b7654490b790a823eb260aa6","url":"https://127.0.0.1:35985","certificate":"-----BEGIN CERTIFICATE-----\nMIIB/TCCAaOgAwIBAgIUUm/fKW2QlQrYj+LI2iheAb03Et0wCgYIKoZIzj0EAwIw\nMTENMAsGA1UECgwEYWlmdTEgMB4GA1UEAwwXYWlmdSBhdXRob3JpdHkgOTQzM2U3\nNzYwHhcNMjYxMjMxMTA0NTI2WhcNMjcxMjMxMTA0NTI2WjAlMQ0wCwYDVQQKDARh\naWZ1MRQwEgYDVQQDDAthaWZ1IHNlcnZlcjBZMBMGByqGSM49AgEGCCqGSM49AwEH\nA0IABIDRDBiaKSM+l0soqWSicHVHMjhbvjplpNWagbAKWs2U2UYRwoQ7AvcLcQ+J\ns56UxR4gyoX2vVcCHT7ji9VnKPmjgaQwgaEwDAYDVR0TAQH/BAIwADAOBgNVHQ8B\nAf8EBAMCB4AwHQYDVR0OBBYEFCmsIr7H3lwwBQCDDbHq4WvoibUNMB8GA1UdIwQY\nMBaAFOLJNmbvHpeykfcIGsyWBCT2+dF+MBMGA1UdJQQMMAoGCCsGAQUFBwMBMCwG\nA1UdEQQlMCOHBH8AAAGHEAAAAAAAAAAAAAAAAAAAAAGCCWxvY2FsaG9zdDAKBggq\nhkjOPQQDAgNIADBFAiBNGFQYElXmYdlzmRX9owTHMGITiY4FSy6okGqUvf5DjgIh\nAPQ4VM+luwRXfGTSwbBuMaqAFX0ZI+/zGO+t49EN5RFK\n-----END CERTIFICATE-----","socket":null}', NULL);
INSERT INTO aifu.entries VALUES ('changes of uploads', '794e2fcbb82b09c5a34825c10acaab14', '2', NULL);
INSERT INTO aifu.format VALUES (1);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('887486be-b3a6-4d95-9961-b864b707948c', 'ad96c111-dda7-495f-9c5a-c139decf3402', 'Diary', '4cc5eb1b18395d45d58d1f13ac8941c5', '\x7b226d6f6465223a2273747265616d222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d0a33303336363530383731', 'PAUSED', 1798717526.5398097, NULL, '\x7b2265786368616e676573223a312c22706f727473223a7b224f7574707574223a5b312c312c312c302c66616c73655d7d7d0a31333039393431323232', 1);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('109eeab5-05af-43a3-8f57-ed9dca930469', 'ad96c111-dda7-495f-9c5a-c139decf3402', 'live', '41adaeb6670ea57060afeaa9ade9ed3a', '\x7b226d6f6465223a22636f6e74696e756f7573222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d0a31323933363731393936', 'ACTIVE', 1798717526.5460596, NULL, '\x7b2265786368616e676573223a322c22706f727473223a7b22426f7468223a5b312c322c322c302c66616c73655d7d7d0a343130373030333135', 2);
INSERT INTO aifu.instances OVERRIDING SYSTEM VALUE VALUES ('7d33f1e2-daad-42a7-904a-3e4210eb5c88', 'ad96c111-dda7-495f-9c5a-c139decf3402', 'double', '7f41dfd1cfaf8d3bfabf854aca315417', '\x7b226d6f6465223a2273747265616d222c2264757261626c65223a747275652c226f757470757473223a6e756c6c2c227265766973696f6e223a6e756c6c7d0a383631373139353436', 'ACTIVE', 1798717526.5859632, NULL, '\x7b2265786368616e676573223a312c22706f727473223a7b224f7574707574223a5b312c312c312c302c66616c73655d7d7d0a31333039393431323232', 3);
INSERT INTO aifu.jobs VALUES ('d1f6008f-d204-4374-a197-7265ca06fe23', '794e2fcbb82b09c5a34825c10acaab14', 'pair', '27dcfbf9c214ce8d0b2292045e09ed88', 'succeeded', 'running', 1798717526.644016, 1798717526.6440175, 1798717526.6483796, 1798717526.6534371, 2798717526.653437, false, 1, 0, 0, 13, 39, 14, 29, NULL, '{"retries":0,"retry_delay":1,"webhook":null,"keep_seconds":null,"tombstone_seconds":0,"deadline":null,"links":{},"revision":null,"reruns":0}', '{}', '', 'kept', 7312061621706457433);
INSERT INTO aifu.messages VALUES (2, '887486be-b3a6-4d95-9961-b864b707948c', 1, 'Output', 1, 1, 0, 3, '\x6f6e65', 2315525159);
INSERT INTO aifu.messages VALUES (3, '887486be-b3a6-4d95-9961-b864b707948c', 4, 'Diary', 0, 1, 0, 88, '\x8005952b000000000000007d948c00947d948c054469617279947d948c07656e7472696573948c096c6973745b7374725d947373732e80059517000000000000007d948c07656e7472696573945d948c036f6e659461732e', 2823488129);
INSERT INTO aifu.messages VALUES (4, '887486be-b3a6-4d95-9961-b864b707948c', 0, 'text', 2, 0, 0, 3, '\x74776f', 3412155623);
INSERT INTO aifu.messages VALUES (6, '109eeab5-05af-43a3-8f57-ed9dca930469', 4, 'pair <- left', 0, 1, 0, 1, '\x61', 2221979262);
INSERT INTO aifu.messages VALUES (8, '109eeab5-05af-43a3-8f57-ed9dca930469', 1, 'Both', 2, 1, 0, 2, '\x6162', 2256263271);
INSERT INTO aifu.messages VALUES (9, '109eeab5-05af-43a3-8f57-ed9dca930469', 4, 'pair <- right', 0, 1, 0, 1, '\x62', 2690532657);
INSERT INTO aifu.messages VALUES (11, '7d33f1e2-daad-42a7-904a-3e4210eb5c88', 1, 'Output', 1, 1, 0, 160, '\x934e554d5059010076007b276465736372273a20273c6938272c2027666f727472616e5f6f72646572273a2046616c73652c20277368617065273a2028322c2032297d2020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020202020200a0200000000000000040000000000000006000000000000000800000000000000', 2901573027);
INSERT INTO aifu.messages VALUES (12, '83986d79-7e11-466a-bff9-c8df1cf83861', 4, 'Diary', 0, 1, 0, 100, '\x8005952b000000000000007d948c00947d948c054469617279947d948c07656e7472696573948c096c6973745b7374725d947373732e80059523000000000000007d948c07656e7472696573945d94288c056669727374948c067365636f6e649465732e', 689817978);
INSERT INTO aifu.messages VALUES (13, 'd1f6008f-d204-4374-a197-7265ca06fe23', 0, '', 0, 0, 0, 39, '\x8005951c000000000000007d94288c046c65667494430178948c0572696768749443017994752e', 394085437);
INSERT INTO aifu.messages VALUES (14, 'd1f6008f-d204-4374-a197-7265ca06fe23', 1, '', 0, 0, 0, 29, '\x80059512000000000000007d948c064f7574707574944302787994732e', 2365960924);
INSERT INTO aifu.receipts VALUES ('\xfd77c0f90fdfe3d4d4a557c6d9bca2c4561b0c84', '\xb540d2109f013866464c5ce6838cbc61f99eeec3', 1798803926.6327264, '\x2b6669727374', 9030904199452970268, '794e2fcbb82b09c5a34825c10acaab14', '83986d79-7e11-466a-bff9-c8df1cf83861');
INSERT INTO aifu.receipts VALUES ('\x05ead6d5e64672976689721a83bf4b0d88a17a69', '\xc1d4ecd759fdf075d6668dab4d3984c5291761c8', 1798803926.6377804, '\x2b6669727374207365636f6e64', 3639976294036107016, '794e2fcbb82b09c5a34825c10acaab14', '83986d79-7e11-466a-bff9-c8df1cf83861');
INSERT INTO aifu.revision VALUES ('c8212a28d0d27a86');
INSERT INTO aifu.revisions VALUES ('1b60a790-4c8e-46a2-b110-3de19a9adaaa', 1, 1798717526.6707222, '\x7b226368616e6e656c73223a5b2241202d3e20706169722e6c656674222c2242202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 1506788539);
INSERT INTO aifu.revisions VALUES ('1b60a790-4c8e-46a2-b110-3de19a9adaaa', 2, 1798717526.7863894, '\x7b226368616e6e656c73223a5b2242202d3e20706169722e6c656674222c2241202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 1206141545);
INSERT INTO aifu.secrets VALUES ('token.key', '\x75f63431d4b9e29edb1e3dcb99b61ea153f6c1aec775b558b98a504d673c327aa7608e2aade30ed3c63f86cb0e55c4d936128d8ca2e21ff14397a0e5');
INSERT INTO aifu.secrets VALUES ('digest.key', '\x457683357c619c05c925b4fc1b1214d2aa897c6ae6612c07fffb812e353be25664eff1926b99df73c2853d2df08dc2dc1e30d549c3f2c88bde2ce924');
INSERT INTO aifu.sessions VALUES ('83986d79-7e11-466a-bff9-c8df1cf83861', '794e2fcbb82b09c5a34825c10acaab14', 'diary', 'talk', 'Diary', 1798717526.627379, 1798717526.627379);
INSERT INTO aifu.uploads VALUES ('1b60a790-4c8e-46a2-b110-3de19a9adaaa', '794e2fcbb82b09c5a34825c10acaab14', 'mine', '\x7b226368616e6e656c73223a5b2242202d3e20706169722e6c656674222c2241202d3e20706169722e7269676874222c22706169722e4f7574707574202d3e204f7574225d2c226d6f64756c6573223a7b7d7d', 5530271140748214889);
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
