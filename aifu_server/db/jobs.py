"""A job, and its row. Functions that change rows return a statement."""

import time
from collections.abc import Sequence
from typing import Any

import orjson

from aifu_server.db.database import Database
from aifu_server.db.sqlite.statements import Statement
from aifu_server.model.errors import AifuError
from aifu_server.model.jobs import Download, Job, JobOptions, JobState, Phase

_PLAIN = Job.__match_args__[:-3]
_KEEP = f"INSERT OR REPLACE INTO jobs VALUES ({', '.join('?' * (len(_PLAIN) + 4))})"


def as_row(job: Job) -> list[Any]:
    error = job.error and orjson.dumps(job.error.record()).decode()
    documents = (orjson.dumps(each).decode() for each in (job.options, job.meta))
    return [*(getattr(job, name) for name in _PLAIN), error, *documents, job.gateway]


def from_row(row: Sequence[Any]) -> Job:
    *plain, error, stored_terms, meta, _ = row
    fields = dict(zip(_PLAIN, plain, strict=True))
    fields.update(state=JobState(fields["state"]), phase=Phase(fields["phase"]), expired=bool(fields["expired"]))
    options = orjson.loads(stored_terms)
    options["links"] = {port: Download(**link) for port, link in options["links"].items()}
    error = error and AifuError.from_record(orjson.loads(error))
    return Job(**fields, error=error, options=JobOptions(**options), meta=orjson.loads(meta))


def keep(job: Job) -> Statement:
    return _KEEP, as_row(job)


def drop(job_id: str) -> Statement:
    return "DELETE FROM jobs WHERE id = ?", (job_id,)


def put_back(job: Job) -> Statement:
    """Undoes the start of an attempt. Matches no row if that attempt is over."""
    sql = "UPDATE jobs SET state = ?, phase = ?, strikes = ? WHERE id = ? AND state = 'running'"
    return sql, (job.state, job.phase, job.crashes, job.id)


async def find(database: Database, job_id: str) -> Job | None:
    rows = await database.rows("SELECT * FROM jobs WHERE id = ?", (job_id,))
    return from_row(rows[0]) if rows else None


async def page(database: Database, owner: str, states: Sequence[JobState], before: float, most: int) -> list[Job]:
    """The newest first. One range of the index for each state, so that the cost does not grow with the rest."""
    one = "SELECT * FROM jobs WHERE owner = ? AND state = ? AND created < ? ORDER BY created DESC LIMIT ?"
    sql = " UNION ALL ".join([f"SELECT * FROM ({one})"] * len(states)) + " ORDER BY created DESC LIMIT ?"
    parameters = [each for state in states for each in (owner, state, before, most)]
    return [from_row(row) for row in await database.rows(sql, [*parameters, most])]


async def unfinished(database: Database, gateway: str) -> list[Job]:
    sql = "SELECT * FROM jobs INDEXED BY jobs_in_turn WHERE owner >= ? AND owner < ? AND ended IS NULL"
    return [from_row(row) for row in await database.rows(sql, (f"{gateway}:", f"{gateway};"))]


async def totals(database: Database) -> list[tuple[str, int, int, int]]:
    """For each owner: its jobs, the unfinished among them, and their payloads' bytes."""
    sql = "SELECT owner, count(*), sum(ended IS NULL), sum(inputs_size + outputs_size) FROM jobs GROUP BY owner"
    return await database.rows(sql)


async def queues(database: Database) -> list[tuple[str, str]]:
    """The owners and versions that have unfinished jobs."""
    return await database.rows("SELECT DISTINCT owner, version FROM jobs WHERE ended IS NULL")


async def next_to_run(database: Database, owner: str, version: str, most: int) -> list[tuple[str, float]]:
    sql = "SELECT id, due FROM jobs WHERE owner = ? AND version = ? AND ended IS NULL ORDER BY due LIMIT ?"
    return await database.rows(sql, (owner, version, most))


async def next_to_expire(database: Database, gateway: str, most: int) -> list[tuple[str, float]]:
    sql = "SELECT id, expires FROM jobs WHERE gateway = ? AND expires IS NOT NULL ORDER BY expires LIMIT ?"
    return await database.rows(sql, (gateway, most))


def keep_webhook(job: Job, sender: str, receiver: str) -> Statement:
    row = (job.id, sender, receiver, time.time(), orjson.dumps(as_row(job)).decode())
    return "INSERT OR REPLACE INTO webhooks VALUES (?, ?, ?, ?, 0, ?)", row


def postpone_webhook(job_id: str, due: float) -> Statement:
    return "UPDATE webhooks SET due = ?, failures = failures + 1 WHERE id = ?", (due, job_id)


def drop_webhook(job_id: str) -> Statement:
    return "DELETE FROM webhooks WHERE id = ?", (job_id,)


def drop_webhooks(sender: str) -> Statement:
    return "DELETE FROM webhooks WHERE sender = ?", (sender,)


async def due_webhook(database: Database, job_id: str) -> tuple[Job, int] | None:
    """Its job, and how often it has failed."""
    rows = await database.rows("SELECT job, failures FROM webhooks WHERE id = ? AND due <= ?", (job_id, time.time()))
    return (from_row(orjson.loads(rows[0][0])), rows[0][1]) if rows else None


async def webhook_queues(database: Database) -> list[tuple[str, str]]:
    return await database.rows("SELECT DISTINCT sender, receiver FROM webhooks")


async def next_webhooks(database: Database, sender: str, receiver: str, most: int) -> list[tuple[str, float]]:
    sql = "SELECT id, due FROM webhooks WHERE sender = ? AND receiver = ? ORDER BY due LIMIT ?"
    return await database.rows(sql, (sender, receiver, most))
