"""Stores jobs, and the webhooks that have yet to be delivered."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeVar

import orjson

from aifu_server.db.backend import Backend, Statement, Write
from aifu_server.db.checksums import checksum, damaged, extended, matches, with_checksum, without_checksum
from aifu_server.db.entries import change_entry
from aifu_server.db.messages import MessageTable
from aifu_server.model.datatypes.files import File
from aifu_server.model.entries import EntryChange
from aifu_server.model.errors import AifuError
from aifu_server.model.jobs import Download, Job, JobFilter, JobOptions, JobState, Phase
from aifu_server.model.messages import Change, IdempotencyRecord, Message

K = TypeVar("K")
V = TypeVar("V")

# A webhook stores its job as a JSON array in this order, so a new column goes at the end.
_COLUMNS = (
    *("id", "owner", "workflow", "version", "state", "phase", "created", "due", "started", "ended", "expires"),
    *("expired", "progress", "failures", "strikes", "inputs", "inputs_size", "outputs", "outputs_size"),
    *("error", "terms", "meta", "gateway", "label"),
)
_FIELDS = {"strikes": "crashes", "terms": "options"}
"""The columns whose field in `Job` has another name."""
_CHECKED = ("id", "owner", "workflow", "version", "inputs", "outputs", "error", "terms", "meta", "label")
"""The columns in the first half of the checksum."""
_OTHERS = [column for column in _COLUMNS if column not in _CHECKED]
_fields_of = attrgetter(*(_FIELDS.get(column, column) for column in _COLUMNS))


def _to_columns(job: Job) -> dict[str, Any]:
    columns = dict(zip(_COLUMNS, _fields_of(job), strict=True)) | {
        "error": job.error and orjson.dumps(job.error.record()).decode(),
        "terms": orjson.dumps(job.options).decode(),
        "meta": orjson.dumps(job.meta).decode(),
    }
    return columns | {"checksum": _checksum(columns)}


def _checksum(columns: Mapping[str, Any]) -> int:
    return extended(checksum(None, *map(columns.__getitem__, _CHECKED)), *map(columns.__getitem__, _OTHERS))


def _checked(row: Mapping[str, Any]) -> Job:
    """Returns the row's job. A damaged one that has ended has failed, and any other fails when it starts."""
    columns = dict(row)
    if matches(columns.pop("checksum"), _checksum(columns)):
        with suppress(ValueError):  # a state or a phase that is none, under half a checksum
            return _from_columns(columns)
    columns |= {"version": "", "terms": orjson.dumps(JobOptions()), "meta": "{}", "phase": Phase.RUNNING}
    columns |= {"inputs": 0, "outputs": 0, "expired": False}  # those may be another job's messages
    if columns["ended"] is not None:
        error = orjson.dumps(damaged("This job").record())
        return _from_columns(columns | {"state": JobState.FAILED, "ended": columns["ended"] or 1.0, "error": error})
    return _from_columns(columns | {"state": JobState.QUEUED, "error": None})


def _from_columns(columns: Mapping[str, Any]) -> Job:
    fields = {_FIELDS.get(column, column): value for column, value in columns.items() if column != "gateway"}
    options = orjson.loads(fields["options"])
    options["links"] = {port: Download(**link) for port, link in options["links"].items()}
    if options.pop("attended", False):  # an earlier release stored it for a caller who can no longer be waiting
        options["deadline"] = 0
    fields.update(
        state=JobState(fields["state"]),
        phase=Phase(fields["phase"]),
        expired=bool(fields["expired"]),
        error=fields["error"] and AifuError.from_record(orjson.loads(fields["error"])),
        options=JobOptions(**options),
        meta=orjson.loads(fields["meta"]),
    )
    return Job(**fields)


@dataclass(slots=True)
class JobChange:
    """Holds all that commits together when a job changes. Payloads that only `old` has are deleted."""

    old: Job | None
    """None for a new job."""
    new: Job
    payload: Message | None = None
    """Its inputs or outputs, if this change adds them."""
    snapshot: bytes | None = None
    """The stored form of its workflow's version."""
    idempotency: IdempotencyRecord | None = None
    entries: Sequence[EntryChange] = ()
    webhook: tuple[str, str] | None = None
    """The sender and the receiver of the webhook that this change queues."""


class _Recent(dict[K, V]):
    """Keeps the last 256 values of those that are small."""

    def offer(self, key: K, value: V, size: int) -> None:
        if size < 4096:
            self[key] = value
            if len(self) > 256:
                del self[next(iter(self))]


class JobTable:
    """Reads and writes jobs."""

    def __init__(self, backend: Backend, messages: MessageTable) -> None:
        self._backend = backend
        self._messages = messages
        # A job and its payloads are read several times soon after they are saved.
        self._recent: _Recent[str, Job] = _Recent()
        self._recent_payloads: _Recent[int, bytes] = _Recent()

    async def save(self, change: JobChange, *, fail_fast: bool) -> None:
        """Returns once the change is on disk. Without `fail_fast`, a failure is retried until it commits."""
        job, columns = change.new, _to_columns(change.new)
        statements: list[Statement] = [("save_job", columns), *map(change_entry, change.entries)]
        if change.snapshot:
            statements.append(("add_version", {"id": job.version, "snapshot": change.snapshot}))
        if change.webhook:
            sender, receiver = change.webhook
            row = {"id": job.id, "sender": sender, "receiver": receiver, "now": time.time()}
            row["job"] = with_checksum(orjson.dumps([columns[name] for name in _COLUMNS])).decode()
            statements.append(("save_webhook", row))
        before, after = change.old.payloads() if change.old else {}, job.payloads()
        messages = Change(
            added=[change.payload] if change.payload else [],
            removed=[message for kind, message in before.items() if kind not in after],
            idempotency=change.idempotency,
        )
        self._recent.pop(job.id, None)
        await self._messages.commit(job.id, messages, statements, fail_fast)
        self._recent.pop(job.id, None)  # an earlier write may have committed meanwhile
        if not job.error:  # which would keep its frames
            self._recent.offer(job.id, job, len(columns["terms"]) + len(columns["meta"]))
        if change.payload and isinstance(data := change.payload.data, bytes):
            self._recent_payloads.offer(change.payload.id, data, len(data))

    async def payload(self, message: Message, as_file: bool) -> bytes | File | None:
        """Returns a job's inputs or outputs as `MessageTable.load` does, or else as `load_file` does."""
        load = self._messages.load_file if as_file else self._messages.load
        return self._recent_payloads.get(message.id) or await load(message)

    async def delete(self, job: Job) -> None:
        """Deletes a job with its payloads."""
        self._recent.pop(job.id, None)
        await self._messages.commit(
            job.id, Change(removed=[*job.payloads().values()]), [("delete_job", {"id": job.id})]
        )
        self._recent.pop(job.id, None)

    def undo_attempt(self, job: Job) -> None:
        """Queues a return to the state that the job had before its attempt began, unless that attempt has ended."""
        self._recent.pop(job.id, None)
        self._backend.submit(Write(job.id, [("undo_attempt", _to_columns(job))], fail_fast=False))

    async def find(self, job_id: str) -> Job | None:
        if job := self._recent.get(job_id):
            return job
        rows = await self._backend.rows("find_job", id=job_id)
        return _checked(rows[0]) if rows else None

    async def newest(self, owner: str, wanted: JobFilter, most: int) -> list[Job]:
        """Returns the owner's jobs that pass the filter, the newest first."""
        query = "newest_jobs" if wanted.label is None else "newest_jobs_with_label"
        return list(map(_checked, await self._backend.rows(query, owner=owner, most=most, **wanted._asdict())))

    async def ended_with_inputs(self, owner: str, most: int) -> list[Job]:
        """Returns the owner's jobs that have ended and still have their inputs, the oldest first."""
        return list(map(_checked, await self._backend.rows("ended_jobs_with_inputs", owner=owner, most=most)))

    async def unfinished(self, gateway: str) -> list[Job]:
        return list(map(_checked, await self._backend.rows("unfinished_jobs", gateway=gateway)))

    async def totals(self) -> list[tuple[str, int, int, int]]:
        """Returns each owner with the number of its jobs, the unfinished among them, and the bytes that they store."""
        return await self._backend.rows("job_totals")

    async def versions(self) -> list[tuple[str, str, int]]:
        """Returns each owner and version that has jobs, with their number."""
        return await self._backend.rows("job_versions")

    async def unfinished_by_version(self) -> list[tuple[str, str, int]]:
        """Returns each version that has unfinished jobs, with its workflow's name and their number."""
        return await self._backend.rows("unfinished_jobs_by_version")

    async def queues(self) -> list[tuple[str, str]]:
        """Returns each owner and version that has unfinished jobs."""
        return await self._backend.rows("job_queues")

    async def next_to_run(self, owner: str, version: str, most: int) -> list[tuple[str, float]]:
        """Returns the ids of the first unfinished jobs in a queue, and when each is due."""
        return await self._backend.rows("next_jobs_to_run", owner=owner, version=version, most=most)

    async def next_to_expire(self, gateway: str, most: int) -> list[tuple[str, float]]:
        """Returns the ids of the gateway's jobs that expire first, and when each does."""
        return await self._backend.rows("next_jobs_to_expire", gateway=gateway, most=most)


class WebhookTable:
    """Reads and changes queued webhooks. Each is added by its job's last change, and has that job's id."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    async def find_due(self, job_id: str, now: float) -> tuple[Job, int] | None:
        """Returns the webhook's job and how often its delivery has failed, if it is due. Raises `Damaged`."""
        for stored, failures in await self._backend.rows("find_due_webhook", id=job_id, now=now):
            with suppress(ValueError, LookupError, TypeError):
                values = orjson.loads(without_checksum(stored.encode()) or b"")
                return _from_columns(dict(zip(_COLUMNS, values, strict=False))), failures
            raise damaged("It")
        return None

    async def postpone(self, job_id: str, due: float) -> None:
        """Counts one more failure, and sets the time of the next attempt."""
        await self._backend.commit(job_id, ("postpone_webhook", {"id": job_id, "due": due}))

    async def delete(self, job_id: str) -> None:
        await self._backend.commit(job_id, ("delete_webhook", {"id": job_id}))

    async def delete_all(self, sender: str, also: EntryChange) -> None:
        await self._backend.commit(sender, ("delete_webhooks_of_sender", {"sender": sender}), change_entry(also))

    async def queues(self) -> list[tuple[str, str]]:
        """Returns each sender and receiver that has webhooks."""
        return await self._backend.rows("webhook_queues")

    async def next_to_send(self, sender: str, receiver: str, most: int) -> list[tuple[str, float]]:
        """Returns the ids of the first webhooks in a queue, and when each is due."""
        return await self._backend.rows("next_webhooks", sender=sender, receiver=receiver, most=most)
