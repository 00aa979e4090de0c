"""Maps jobs to VESTA's ten states, and builds their annotations and callbacks.

A job's `meta` stores `service`, `version` and `id`; `fields` (ports by property) or `annotations` (a port); and
`store_at`, if the annotations are to be posted there.
"""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import orjson

from aifu_server.gateways.vesta import codes
from aifu_server.gateways.vesta.settings import GATEWAY
from aifu_server.model.codec import JSON, to_fields
from aifu_server.model.entries import EntryChange, Increment
from aifu_server.model.errors import AifuError, FetchFailed, Gone, Malformed
from aifu_server.model.jobs import Job, JobState, Phase
from aifu_server.model.lifecycle import timestamp
from aifu_server.service.jobs.hooks import Callback, Hooks
from aifu_server.service.service import Service

_STORE_SECONDS = 10
_STORE_TRIES = 5
_COMMIT_SECONDS = 0.5
_ENDINGS = {JobState.SUCCEEDED: "SUCCESS", JobState.FAILED: "FAILURE", JobState.CANCELLED: "REVOKED"}


def _second(moment: float) -> str:
    return timestamp(moment).partition(".")[0]


def _is_storing(job: Job) -> bool:
    """Returns True while annotations are posted. A job that only validates them has the same phase, so check both."""
    return job.phase is Phase.STORING and "store_at" in job.meta


def _unfinished(job: Job) -> tuple[str, Any]:
    if job.state is JobState.QUEUED:
        return ("RETRY", codes.failure(job.error)) if job.error else ("PENDING", None)
    if job.phase is Phase.FETCHING:
        return "RECEIVED", None
    worker = {
        "worker_id_version": job.meta["version"],
        "host": "aifu",
        "type": job.meta["service"],
        "start_time": _second(job.started or job.created),
    }
    if _is_storing(job):
        return "STORING", worker
    if job.progress is None:
        return "STARTED", None
    return "PROGRESS", worker | {"current": math.floor(round(job.progress * 100, 9)), "total": 100}  # 0.29 * 100 < 29


class Tasks(Hooks):
    """Reports jobs in VESTA's terms, posts their annotations and counts invocations."""

    def __init__(self, service: Service) -> None:
        self._jobs = service.jobs
        self._outbound = service.outbound
        self._counters = service.key_value_store(GATEWAY)

    async def status(self, job: Job) -> dict[str, Any]:
        if job.progress == 1 and not _is_storing(job):
            # Progress becomes 1 when a module returns, even if it reported none, so wait for the job to commit.
            with suppress(AifuError):
                job = await self._jobs.wait(job, _COMMIT_SECONDS)
        try:
            state, result = await self._outcome(job) if job.ended else _unfinished(job)
        except Gone:
            state, result = "EXPIRED", None
        return {"uuid": job.id, "status": state, "result": result}

    async def _outcome(self, job: Job) -> tuple[str, Any]:
        result: Any
        if job.expired:
            raise Gone("It has expired.")
        if job.state is JobState.SUCCEEDED:
            result = await self._annotations(job, await self._jobs.outputs(job))
        elif job.error:
            result = codes.failure(job.error)
        else:
            waiting = job.phase in (Phase.WAITING, Phase.RETRYING)
            result = {"code": codes.REVOKED, "message": "revoked" if waiting else "terminated"}
        return _ENDINGS[job.state], result

    async def _annotations(self, job: Job, outputs: Mapping[str, Any]) -> list[dict[str, Any]]:
        meta, ports = job.meta, await self._jobs.ports(job)
        if "fields" in meta:
            found = [to_fields(meta["fields"], ports, outputs)]
        else:
            found = to_fields({"all": meta["annotations"]}, ports, outputs)["all"]
        if found is None:
            return []
        if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
            raise Malformed("The workflow's annotations are not an array of objects.")
        return [each | {"@id": meta["id"], "@version": meta["version"]} for each in found]

    def stores(self, job: Job) -> bool:
        return "store_at" in job.meta or "annotations" in job.meta

    async def store(self, job: Job, outputs: Mapping[str, Any]) -> None:
        annotations = await self._annotations(job, outputs)
        if annotations and "store_at" in job.meta:
            status = await self._post(job.meta["store_at"], orjson.dumps({"common": {}, "data": annotations}))
            if status not in (200, 201, 204):
                raise FetchFailed(f"The annotation storage answered with status {status}.")

    async def _post(self, url: str, body: bytes) -> int:
        for _ in range(_STORE_TRIES):
            try:
                # This timeout fires before the request's own, because only a timeout is retried.
                async with (
                    asyncio.timeout(_STORE_SECONDS),
                    self._outbound.request(
                        "POST", url, headers={"Content-Type": JSON}, data=body, redirects=False, trusted=True
                    ) as response,
                ):
                    return response.status
            except TimeoutError:
                continue
            except AifuError as error:
                codes.log.warning("Annotations could not be stored. %s", error.detail)
                raise FetchFailed("The annotation storage could not be reached.") from None
        raise FetchFailed(f"The annotation storage did not answer within {_STORE_SECONDS} s, {_STORE_TRIES} times.")

    async def callback(self, job: Job) -> Callback:
        return Callback(orjson.dumps({"uuid": job.id, "status": _ENDINGS[job.state]}))

    def entry_changes(self, job: Job) -> Sequence[EntryChange]:
        return () if job.ended else [Increment(GATEWAY, f"invocations {job.meta['service']}")]

    async def stats(self, name: str) -> dict[str, Any]:
        """Returns a service's count of invocations and when counting began, which the first call records."""
        made = await self._counters.update(f"since {name}", lambda known: known or f"{_second(time.time())}Z")
        return {"invocations": await self._counters.get(f"invocations {name}") or 0, "lastReset": made}
