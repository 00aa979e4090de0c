-- A journal in format 2, as a server left it at kill -9: jobs that had succeeded, failed, begun and not begun, and an
-- undelivered webhook. Its secret is zeros. Every later release must open it, so it never changes.
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
BEGIN TRANSACTION;
CREATE TABLE chunks (
    message INTEGER NOT NULL,
    number  INTEGER NOT NULL,
    data    BLOB NOT NULL,
    PRIMARY KEY (message, number)
);
CREATE TABLE clock (seconds REAL NOT NULL);
INSERT INTO "clock" VALUES(0.0);
CREATE TABLE controllers (
    id      TEXT PRIMARY KEY,
    account TEXT NOT NULL,
    key     TEXT NOT NULL,
    created REAL NOT NULL,
    touched REAL NOT NULL
);
CREATE TABLE entries (
    space   TEXT NOT NULL,
    key     TEXT NOT NULL,
    value   TEXT NOT NULL, -- JSON
    expires REAL,
    PRIMARY KEY (space, key)
) WITHOUT ROWID;
INSERT INTO "entries" VALUES('webhook secrets','ACCOUNT','"whsec_AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="',NULL);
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
INSERT INTO "jobs" VALUES('1905fdd6-b1ce-4ff5-9b6a-ee573a962371','ACCOUNT','spell','a3d33a048206b3e53a97be5cf133cd2c','succeeded','running',1.79817086066346454621e+09,1.79817086066346454621e+09,1.79817086067451477058e+09,1.79817086068308138848e+09,1.79877566068308138852e+09,0,1.0,0,0,0,0,2,36,NULL,'{"retries":0,"retry_delay":1,"webhook":"http://RECEIVER/hook","keep_seconds":null,"tombstone_seconds":0,"deadline":null,"links":{},"attended":false}','{}','');
INSERT INTO "jobs" VALUES('3e11dbb9-3f7f-47d5-88fb-5efa7aa9a09c','ACCOUNT','spell','a3d33a048206b3e53a97be5cf133cd2c','failed','running',1.79817086070078492165e+09,1.79817086070078492165e+09,1.79817086071782636638e+09,1.79817086072474479675e+09,1.7987756607247447967e+09,0,1.0,1,0,0,0,0,0,'{"kind":"ModuleRejected","detail":"Module ''spell'' rejected the input: nothing to spell","_classes":["aifu_server.authoring.Reject","builtins.Exception","builtins.BaseException","builtins.object"],"_numbers":{},"module":"spell"}','{"retries":0,"retry_delay":1,"webhook":null,"keep_seconds":null,"tombstone_seconds":0,"deadline":null,"links":{},"attended":false}','{}','');
INSERT INTO "jobs" VALUES('f281f807-8c85-4495-b60b-c4ede6cc796c','ACCOUNT','spell','a3d33a048206b3e53a97be5cf133cd2c','running','running',1.79817086073441743847e+09,1.79817086073441743847e+09,1.79817086075472760205e+09,NULL,NULL,0,NULL,0,0,4,30,0,0,NULL,'{"retries":0,"retry_delay":1,"webhook":null,"keep_seconds":null,"tombstone_seconds":0,"deadline":null,"links":{},"attended":false}','{}','');
INSERT INTO "jobs" VALUES('34fab115-f705-4caa-b80e-5672d1e5e5b1','ACCOUNT','spell','a3d33a048206b3e53a97be5cf133cd2c','queued','waiting',1.79817086078623652456e+09,1.79817086078623652456e+09,NULL,NULL,NULL,0,NULL,0,0,5,27,0,0,NULL,'{"retries":0,"retry_delay":1,"webhook":null,"keep_seconds":null,"tombstone_seconds":0,"deadline":null,"links":{},"attended":false}','{}','');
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
INSERT INTO "messages" VALUES(2,'1905fdd6-b1ce-4ff5-9b6a-ee573a962371',1,'',0,0,0,36,X'80059519000000000000007D948C064F7574707574945D9428430161944301629465732E');
INSERT INTO "messages" VALUES(4,'f281f807-8c85-4495-b60b-c4ede6cc796c',0,'',0,0,0,30,X'80059513000000000000007D948C04746578749443056C6174657294732E');
INSERT INTO "messages" VALUES(5,'34fab115-f705-4caa-b80e-5672d1e5e5b1',0,'',0,0,0,27,X'80059510000000000000007D948C0474657874944302636494732E');
CREATE TABLE receipts (
    key         BLOB PRIMARY KEY,
    fingerprint BLOB NOT NULL,
    expires     REAL NOT NULL,
    answer      BLOB NOT NULL
);
CREATE TABLE uploads (
    id      TEXT PRIMARY KEY,
    account TEXT NOT NULL,
    name    TEXT NOT NULL,
    source  BLOB NOT NULL
);
CREATE TABLE versions (id TEXT PRIMARY KEY, pin BLOB NOT NULL);
INSERT INTO "versions" VALUES('a3d33a048206b3e53a97be5cf133cd2c',X'7B226E616D65223A227370656C6C222C227465787473223A5B5D2C226E6573746564223A5B5D2C22706F727473223A7B2245787465726E616C506F727473223A5B7B224E616D65223A2274657874222C22446972656374696F6E223A22496E707574222C224461746154797065223A22737472696E67222C22546563686E6F6C6F6779223A22536F667477617265222C2250726F746F636F6C223A22222C22497352656D6F7465223A66616C73657D2C7B224E616D65223A224F7574707574222C22446972656374696F6E223A224F7574707574222C224461746154797065223A22737472696E67222C22546563686E6F6C6F6779223A22536F667477617265222C2250726F746F636F6C223A22222C22497352656D6F7465223A66616C73652C22497353747265616D223A747275657D5D7D7D');
CREATE TABLE webhooks (
    id       TEXT PRIMARY KEY,
    sender   TEXT NOT NULL, -- an account's id, or GATEWAY:
    receiver TEXT NOT NULL, -- the URL without its query
    due      REAL NOT NULL,
    failures INTEGER NOT NULL,
    job      TEXT NOT NULL
);
INSERT INTO "webhooks" VALUES('1905fdd6-b1ce-4ff5-9b6a-ee573a962371','ACCOUNT','http://RECEIVER/hook',1.7981708617143173218e+09,1,'["1905fdd6-b1ce-4ff5-9b6a-ee573a962371","ACCOUNT","spell","a3d33a048206b3e53a97be5cf133cd2c","succeeded","running",1798170860.6634645,1798170860.6634645,1798170860.6745148,1798170860.6830814,1798775660.6830814,false,1.0,0,0,0,0,2,36,null,"{\"retries\":0,\"retry_delay\":1,\"webhook\":\"http://RECEIVER/hook\",\"keep_seconds\":null,\"tombstone_seconds\":0,\"deadline\":null,\"links\":{},\"attended\":false}","{}",""]');
CREATE INDEX instances_by_controller ON instances (controller);
CREATE INDEX receipts_by_expiry ON receipts (expires);
CREATE INDEX jobs_in_turn ON jobs (owner, version, due) WHERE ended IS NULL;
CREATE INDEX jobs_by_state ON jobs (owner, state, created);
CREATE INDEX jobs_by_expiry ON jobs (gateway, expires) WHERE expires IS NOT NULL;
CREATE VIEW owners AS
    SELECT id, version FROM instances WHERE state != 'STOPPED'
    UNION ALL SELECT id, version FROM jobs WHERE NOT expired;
CREATE INDEX webhooks_in_turn ON webhooks (sender, receiver, due);
CREATE INDEX entries_by_expiry ON entries (expires) WHERE expires IS NOT NULL;
COMMIT;
PRAGMA user_version = 2;
