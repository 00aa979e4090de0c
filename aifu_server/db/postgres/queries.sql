-- The queries that PostgreSQL needs in a form of its own. Its bulk queries are the function `write_messages`.

-- name: delete_orphans
DELETE FROM messages WHERE NOT EXISTS (SELECT FROM owners WHERE id = messages.owner);
DELETE FROM chunks WHERE NOT EXISTS (SELECT FROM messages WHERE id = chunks.message);

-- name: delete_unused_versions
DELETE FROM versions WHERE NOT EXISTS (SELECT FROM owners WHERE version = versions.id);

-- name: newest_jobs
SELECT newest.* FROM unnest(ARRAY['queued', 'running', 'succeeded', 'failed', 'cancelled']) AS states (state),
LATERAL (
    SELECT * FROM jobs WHERE owner = :owner AND state = states.state AND created < :before
        AND workflow = coalesce(:workflow, workflow)
    ORDER BY created DESC LIMIT :most
) AS newest
WHERE states.state = coalesce(:state, states.state) ORDER BY created DESC LIMIT :most;

-- name: unfinished_jobs
SELECT * FROM jobs WHERE owner >= :gateway || ':' AND owner < :gateway || ';' AND ended IS NULL;

-- name: next_webhooks
SELECT id, CASE WHEN failures = 0 THEN 0 ELSE due END FROM webhooks
WHERE sender = :sender AND left(receiver, 500) = left(:receiver, 500) AND receiver = :receiver ORDER BY due LIMIT :most;

-- name: commit_synchronously
-- With it off, a commit is answered before it is on disk. Any other value is the operator's choice.
SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';

-- name: find_secret
SELECT sealed FROM secrets WHERE name = :name;

-- name: add_secret
INSERT INTO secrets (name, sealed) VALUES (:name, :sealed) ON CONFLICT DO NOTHING;

-- name: lock_holders
SELECT pid FROM pg_locks
WHERE locktype = 'advisory' AND granted AND classid = :space::int AND objid = :lock::int AND objsubid = 2
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database());

-- name: end_stalled_session
-- PostgreSQL's own timeouts miss a client that has stopped in the middle of sending a statement.
-- It goes by the holder's own lease, which its session's name has.
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE pid = :pid AND usename = current_user AND wait_event IN ('ClientRead', 'ClientWrite')
    AND state_change < clock_timestamp() - substring(application_name FROM '^aifu, lease (.*)')::interval;
