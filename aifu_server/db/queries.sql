-- The journal's queries. Each begins with its name. They suit both databases, unless postgres/queries.sql has another.
--
-- Each column that a query returns has a name that sqlite/damage.py knows.
--
-- A query with {rows} is a bulk query: it runs once for all its rows in a transaction. Bulk queries run after the
-- others, in the order of this file. A message's id is never used twice, so that order changes no result.

-- name: add_messages
-- The exchange is added to the checksum, so that it can change without the payload being read.
INSERT INTO messages (id, owner, kind, port, exchange, sequence, attempts, size, data, checksum) VALUES {rows};

-- name: update_messages
UPDATE messages SET exchange = column2, attempts = column3, checksum = checksum - exchange + column2
FROM (VALUES {rows}) WHERE id = column1;

-- name: replace_messages
UPDATE messages SET exchange = column2, sequence = column3, size = column4, data = column5, checksum = column6
FROM (VALUES {rows}) WHERE id = column1;

-- name: delete_messages
DELETE FROM messages WHERE id IN ({rows});

-- name: set_counters
UPDATE instances SET counters = column2 FROM (VALUES {rows}) WHERE id = column1;

-- name: add_chunk
INSERT INTO chunks (message, number, data, checksum) VALUES (:message, :number, :data, :checksum);

-- name: delete_chunks
DELETE FROM chunks WHERE message = :message AND number < :end;

-- name: message_data
SELECT data, checksum - exchange AS checksum, owner FROM messages WHERE id = :id;

-- name: message_chunk
SELECT data, checksum FROM chunks WHERE message = :id AND number = :number;

-- name: message_chunks
SELECT data, checksum FROM chunks WHERE message = :id ORDER BY number;

-- name: instance_messages
SELECT owner, kind, port, size, exchange, sequence, attempts, id AS message FROM messages
WHERE owner IN (SELECT id FROM instances WHERE state != 'STOPPED') ORDER BY id;

-- name: last_message_id
SELECT coalesce(max(id), 0) AS message
FROM (SELECT max(id) AS id FROM messages UNION SELECT max(message) FROM chunks) AS both_tables;

-- name: delete_orphans
-- Runs at start-up, when no write is under way.
DELETE FROM messages WHERE owner NOT IN (SELECT id FROM owners);
DELETE FROM chunks WHERE message NOT IN (SELECT id FROM messages);

-- name: find_idempotency_record
SELECT fingerprint, answer, checksum FROM receipts WHERE key = :key AND expires > :now;

-- name: save_idempotency_record
INSERT INTO receipts (key, fingerprint, expires, answer, checksum, account, owner)
VALUES (:key, :fingerprint, :expires, :answer, :checksum, :account, :owner)
ON CONFLICT (key) DO UPDATE SET fingerprint = :fingerprint, expires = :expires, answer = :answer, checksum = :checksum,
    account = :account, owner = :owner;

-- name: idempotency_sizes
SELECT account, count(*) AS total, sum(length(answer)) AS size FROM receipts
WHERE account IS NOT NULL GROUP BY account;

-- name: expired_idempotency_sizes
SELECT coalesce(account, '') AS account, count(*) AS total, sum(length(answer)) AS size FROM receipts
WHERE expires <= :now GROUP BY account;

-- name: delete_expired_idempotency_records
DELETE FROM receipts WHERE expires <= :now;

-- name: owned_idempotency_sizes
SELECT coalesce(account, '') AS account, count(*) AS total, sum(length(answer)) AS size FROM receipts
WHERE owner = :owner GROUP BY account;

-- name: delete_owned_idempotency_records
DELETE FROM receipts WHERE owner = :owner;

-- name: uploads
SELECT id, account, name, source, (SELECT max(revision) FROM revisions WHERE upload = uploads.id) AS revision, checksum
FROM uploads;

-- name: uploads_of_account
SELECT id, account, name, source, (SELECT max(revision) FROM revisions WHERE upload = uploads.id) AS revision, checksum
FROM uploads WHERE account = :account;

-- name: accounts_with_uploads
SELECT DISTINCT account FROM uploads;

-- name: save_upload
INSERT INTO uploads (id, account, name, source, checksum) VALUES (:id, :account, :name, :source, :checksum)
ON CONFLICT (id) DO UPDATE SET name = excluded.name, source = excluded.source, checksum = excluded.checksum;

-- name: add_revision
INSERT INTO revisions (upload, revision, created, source, checksum)
VALUES (:id, :revision, :created, :source, :source_checksum);

-- name: delete_revisions
DELETE FROM revisions WHERE upload = :id AND revision <= :last;

-- name: revisions
SELECT revision, created FROM revisions WHERE upload = :id ORDER BY revision DESC;

-- name: revision_sizes
SELECT upload, revision, length(source) AS size FROM revisions ORDER BY upload, revision;

-- name: revision
SELECT source, checksum FROM revisions WHERE upload = :id AND revision = :revision;

-- name: delete_upload
DELETE FROM uploads WHERE id = :id;

-- name: version
SELECT pin FROM versions WHERE id = :id;

-- name: version_sizes
SELECT id, length(pin) AS size FROM versions;

-- name: add_version
INSERT INTO versions (id, pin) VALUES (:id, :snapshot) ON CONFLICT DO NOTHING;

-- name: delete_unused_versions
DELETE FROM versions WHERE id NOT IN (SELECT version FROM owners);

-- name: uptime
SELECT seconds FROM clock;

-- name: set_uptime
UPDATE clock SET seconds = :seconds;

-- name: controllers
SELECT id, account, key, created, touched, client FROM controllers ORDER BY rowid;

-- name: add_controller
INSERT INTO controllers (id, account, key, created, touched, client)
VALUES (:id, :account, :key, :created, :touched, :client);

-- name: touch_controller
UPDATE controllers SET touched = :touched WHERE id = :id;

-- name: delete_controller
DELETE FROM controllers WHERE id = :id;

-- name: delete_instances_of_controller
DELETE FROM instances WHERE controller = :id;

-- name: unstopped_instances
SELECT id, controller, name, version, options, state, changed, reason, counters FROM instances
WHERE state != 'STOPPED' ORDER BY rowid;

-- name: stopped_instances
SELECT id, controller, name, version, options, state, changed, reason, counters FROM instances
WHERE controller = :controller AND state = 'STOPPED' ORDER BY rowid DESC LIMIT :most;

-- name: instance_counts
SELECT controller, count(*) AS total FROM instances GROUP BY controller;

-- name: find_instance
SELECT id, controller, name, version, options, state, changed, reason, counters FROM instances
WHERE id = :id AND controller = :controller;

-- name: add_instance
-- Adds nothing if the controller was deleted first.
INSERT INTO instances (id, controller, name, version, options, state, changed)
SELECT :id, id, :name, :version, :options, :state, :changed FROM controllers WHERE id = :controller;

-- name: set_status
-- Matches no row if another request has changed the state first.
UPDATE instances SET state = :state, changed = :changed, reason = :reason
WHERE id = :id AND state != :state AND (state IN ('ACTIVE', 'PAUSED') OR :state = 'STOPPED');

-- name: save_job
INSERT INTO jobs (
    id, owner, workflow, version, state, phase, created, due, started, ended, expires, expired, progress, failures,
    strikes, inputs, inputs_size, outputs, outputs_size, error, terms, meta, gateway, label, checksum
) VALUES (
    :id, :owner, :workflow, :version, :state, :phase, :created, :due, :started, :ended, :expires, :expired, :progress,
    :failures, :strikes, :inputs, :inputs_size, :outputs, :outputs_size, :error, :terms, :meta, :gateway, :label,
    :checksum
) ON CONFLICT (id) DO UPDATE SET
    state = :state, phase = :phase, due = :due, started = :started, ended = :ended, expires = :expires,
    expired = :expired, progress = :progress, failures = :failures, strikes = :strikes, inputs = :inputs,
    inputs_size = :inputs_size, outputs = :outputs, outputs_size = :outputs_size, error = :error, terms = :terms,
    meta = :meta, checksum = :checksum;

-- name: delete_job
DELETE FROM jobs WHERE id = :id;

-- name: undo_attempt
-- Matches no row if the attempt has ended. It keeps the half of the checksum that these columns are not in.
UPDATE jobs SET state = :state, phase = :phase, strikes = :strikes, checksum = checksum % 4294967296
WHERE id = :id AND state = 'running';

-- name: find_job
SELECT * FROM jobs WHERE id = :id;

-- name: newest_jobs
-- Reads one range of the index for each state, so that the cost does not grow with the owner's other jobs.
WITH states (state) AS (VALUES ('queued'), ('running'), ('succeeded'), ('failed'), ('cancelled'))
SELECT jobs.* FROM states CROSS JOIN jobs ON jobs.rowid IN (
    SELECT rowid FROM jobs WHERE owner = :owner AND state = states.state AND created < :before
        AND workflow = coalesce(:workflow, workflow)
    ORDER BY created DESC LIMIT :most
)
WHERE states.state = coalesce(:state, states.state) ORDER BY created DESC LIMIT :most;

-- name: unfinished_jobs
-- A semicolon is the character that follows the colon.
SELECT * FROM jobs INDEXED BY jobs_in_turn WHERE owner >= :gateway || ':' AND owner < :gateway || ';' AND ended IS NULL;

-- name: job_totals
SELECT owner, count(*) AS total, count(*) - count(ended) AS unfinished,
    sum(inputs_size + outputs_size + length(meta) - 2) AS size
FROM jobs GROUP BY owner;

-- name: job_versions
SELECT owner, version, count(*) AS total FROM jobs GROUP BY owner, version;

-- name: unfinished_jobs_by_version
SELECT version, workflow, count(*) AS total FROM jobs WHERE ended IS NULL GROUP BY version, workflow;

-- name: job_queues
SELECT DISTINCT owner, version FROM jobs WHERE ended IS NULL;

-- name: next_jobs_to_run
-- Only a retry has a time to wait for. Another job's `due` is its place in the queue, whatever the clock says now.
SELECT id, CASE WHEN phase = 'retrying' THEN due ELSE 0 END AS due FROM jobs
WHERE owner = :owner AND version = :version AND ended IS NULL ORDER BY due LIMIT :most;

-- name: next_jobs_to_expire
SELECT id, expires FROM jobs WHERE gateway = :gateway AND expires IS NOT NULL ORDER BY expires LIMIT :most;

-- name: save_webhook
INSERT INTO webhooks (id, sender, receiver, due, failures, job)
VALUES (:id, :sender, :receiver, :now, 0, :job) ON CONFLICT (id) DO UPDATE SET due = :now, failures = 0, job = :job;

-- name: postpone_webhook
UPDATE webhooks SET due = :due, failures = failures + 1 WHERE id = :id;

-- name: delete_webhook
DELETE FROM webhooks WHERE id = :id;

-- name: delete_webhooks_of_sender
DELETE FROM webhooks WHERE sender = :sender;

-- name: find_due_webhook
SELECT job, failures FROM webhooks WHERE id = :id AND (failures = 0 OR due <= :now);

-- name: webhook_queues
SELECT DISTINCT sender, receiver FROM webhooks;

-- name: next_webhooks
SELECT id, CASE WHEN failures = 0 THEN 0 ELSE due END AS due FROM webhooks
WHERE sender = :sender AND receiver = :receiver ORDER BY due LIMIT :most;

-- name: find_entry
SELECT value FROM entries WHERE space = :namespace AND key = :key AND (expires IS NULL OR expires > :now);

-- name: entries_with_prefix
SELECT key, value FROM entries
WHERE space = :namespace AND key >= :prefix AND key < :end AND (expires IS NULL OR expires > :now);

-- name: save_entry
INSERT INTO entries (space, key, value, expires) VALUES (:namespace, :key, :value, :expires)
ON CONFLICT (space, key) DO UPDATE SET value = :value, expires = :expires;

-- name: increment_entry
INSERT INTO entries (space, key, value) VALUES (:namespace, :key, '1')
ON CONFLICT (space, key) DO UPDATE SET value = CAST(CAST(entries.value AS BIGINT) + 1 AS TEXT);

-- name: delete_entry
DELETE FROM entries WHERE space = :namespace AND key = :key;

-- name: delete_expired_entries
DELETE FROM entries WHERE expires <= :now;

-- name: find_session
SELECT * FROM sessions WHERE account = :account AND name = :name AND key = :key;

-- name: add_session
INSERT INTO sessions (id, account, name, key, workflow, created, used)
VALUES (:id, :account, :name, :key, :workflow, :created, :used);

-- name: touch_session
UPDATE sessions SET used = :used WHERE id = :id;

-- name: delete_session
DELETE FROM sessions WHERE id = :id;

-- name: sessions_of_account
SELECT * FROM sessions WHERE account = :account AND (name, key) > (:name, :key) ORDER BY name, key LIMIT :most;

-- name: unused_sessions
SELECT * FROM sessions WHERE used < :since ORDER BY used LIMIT :most;

-- name: session_totals
SELECT account, count(*) AS total,
    sum((SELECT coalesce(sum(size), 0) FROM messages WHERE owner = sessions.id AND kind = 4)) AS size
FROM sessions GROUP BY account;

-- name: state_messages
SELECT port, size, exchange, sequence, attempts, id AS message FROM messages WHERE owner = :owner AND kind = 4;

-- name: state_data
SELECT id AS message, data, checksum - exchange AS checksum FROM messages
WHERE owner = :owner AND kind = 4 AND data IS NOT NULL;

-- name: newest_jobs_with_label
SELECT * FROM jobs
WHERE owner = :owner AND label = :label AND created < :before
    AND state = coalesce(:state, state) AND workflow = coalesce(:workflow, workflow)
ORDER BY created DESC LIMIT :most;

-- name: ended_jobs_with_inputs
SELECT * FROM jobs WHERE owner = :owner AND ended IS NOT NULL AND inputs != 0 ORDER BY ended LIMIT :most;
