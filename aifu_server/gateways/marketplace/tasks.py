"""Runs the marketplace's tasks, which are jobs with uploads, statistics and a callback.

A job's `meta` stores the call's `request`, `user` and `role`; its method's `fields` and `files`; and once it uploads,
`keys` (every S3 key that may exist) and `objects` (the key of each field whose upload is complete).
"""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from aifu_server.gateways.marketplace import bodies
from aifu_server.gateways.marketplace.methods import Method
from aifu_server.gateways.marketplace.settings import GATEWAY, MarketplaceSettings
from aifu_server.gateways.marketplace.storage import Storage
from aifu_server.model.codec import media_of, to_fields, to_file
from aifu_server.model.entries import EntryChange, Increment, Put
from aifu_server.model.errors import FetchFailed, Forbidden, Gone, NotFound, UnsupportedMedia
from aifu_server.model.jobs import Job, JobOptions, JobState, Phase
from aifu_server.model.names import quote
from aifu_server.model.ports import port_named
from aifu_server.service.jobs.hooks import Callback, Hooks
from aifu_server.service.service import Service

TOKEN, REQUEST, USER, ROLE = "x-marketplace-token", "x-request-id", "x-user-id", "x-user-role"

_UPLOAD_WAITS = (1, 2)


class Sender(NamedTuple):
    """Holds the request id, the user and the role from a request's headers."""

    request: str
    user: str
    role: str


def _unknown(task_id: str) -> NotFound:
    return NotFound(f"taskId: {task_id} is not exist")  # the protocol's own words


def _is_expired(job: Job) -> bool:
    """Returns True if the job has expired. Its record stays until its uploaded files are deleted."""
    return job.expires is not None and job.expires <= time.time()


def _counter(user: str, succeeded: bool) -> str:
    return f"{'succeeded' if succeeded else 'failed'} {user}"


class Tasks(Hooks):
    """Submits tasks as jobs, reports their results, uploads their files and counts their outcomes."""

    def __init__(self, service: Service, config: MarketplaceSettings) -> None:
        self._jobs = service.jobs
        self._config = config
        self._methods = {name: Method(service, config, name) for name in config.methods}
        self._storage = Storage(service.outbound, config)
        self._statistics = service.key_value_store(GATEWAY)

    async def submit(self, sender: Sender, name: str, payload: Mapping[str, Any]) -> Job:
        method = self._methods.get(name)
        if method is None:
            raise UnsupportedMedia(f"unsupported method {name}")
        if sender.role not in method.roles:
            raise Forbidden(f"The role {quote(sender.role)} may not call the method {quote(name)}.")
        meta = sender._asdict() | {"fields": method.fields, "files": method.files, "keys": [], "objects": {}}
        options = JobOptions(webhook=self._config.callback_url)
        owner = f"{GATEWAY}:{sender.user}"
        return await self._jobs.submit(owner, method.workflow, method.inputs(payload), options, meta=meta)

    async def find(self, sender: Sender, task_id: str) -> Job:
        try:
            job = await self._jobs.get(task_id, None if sender.role == "admin" else f"{GATEWAY}:{sender.user}")
        except NotFound:
            raise _unknown(task_id) from None
        if job.gateway != GATEWAY or _is_expired(job):
            raise _unknown(task_id)
        return job

    async def report(self, job: Job) -> dict[str, Any]:
        """Returns the job's result body, with new download links. Raises `FetchFailed` if it cannot get those."""
        if job.state is JobState.SUCCEEDED:
            try:
                return bodies.result_body(self._config, job, bodies.SUCCESS, await self._response(job))
            except Gone:
                return bodies.result_body(self._config, None, bodies.code_of(_unknown(job.id)))
        if job.ended:
            code = bodies.code_of_failure(job.error) if job.error else bodies.CANCELLED
        else:
            code = bodies.PENDING if job.phase is Phase.WAITING else bodies.IN_PROGRESS
        return bodies.result_body(self._config, job, code)

    async def counts(self, user: str) -> list[int]:
        """Returns how many of a user's tasks succeeded, and how many failed."""
        return [await self._statistics.get(_counter(user, succeeded)) or 0 for succeeded in (True, False)]

    async def _response(self, job: Job) -> dict[str, Any]:
        if _is_expired(job):
            raise Gone("It has expired.")
        response = dict.fromkeys(job.meta["fields"])
        if inline := {field: port for field, port in job.meta["fields"].items() if field not in job.meta["files"]}:
            response |= to_fields(inline, await self._jobs.ports(job), await self._jobs.outputs(job))
        for field, key in job.meta["objects"].items():
            try:
                response[field] = await self._storage.download_link(key)
            except FetchFailed as error:
                raise FetchFailed(f"{quote(field)}: {error.detail} Ask again.") from None
        return response

    def stores(self, job: Job) -> bool:
        return bool(job.meta["files"])

    async def store(self, job: Job, outputs: Mapping[str, Any]) -> None:
        ports = await self._jobs.ports(job)
        for field in job.meta["files"]:
            port = port_named(ports, job.meta["fields"][field], "output")
            if port.name in outputs and field not in job.meta["objects"]:
                job = await self._upload(job, field, to_file(port, outputs[port.name]), media_of(port))

    async def _upload(self, job: Job, field: str, data: bytes, media: str) -> Job:
        waits = list(_UPLOAD_WAITS)
        while True:
            try:
                url, key = await self._storage.upload_link(job.meta["files"][field])
                # The key is recorded before the upload, so that a crash cannot leave an object undeleted.
                job = await self._jobs.note(job, keys=list(dict.fromkeys([*job.meta["keys"], key])))
                await self._storage.put(url, data, media)
                return await self._jobs.note(job, objects=job.meta["objects"] | {field: key})
            except FetchFailed as error:
                if not waits:
                    await self._jobs.note(job, objects={})
                    await self._jobs.note(job, keys=await self._storage.delete(job.meta["keys"]))
                    raise FetchFailed(f"{quote(field)}: {error.detail}") from None
            await asyncio.sleep(waits.pop(0))

    async def clean_up(self, job: Job) -> None:
        await self._storage.delete(job.meta["keys"])

    def entry_changes(self, job: Job) -> Sequence[EntryChange]:
        if not job.ended:
            return ()
        user, succeeded = job.meta["user"], job.state is JobState.SUCCEEDED
        record = {
            "user_id": user,
            "task_id": job.id,
            "status": succeeded,
            "processing_duration": float(bodies.duration(job)),
            "datetime": bodies.now(),
        }
        return Put(GATEWAY, f"task {job.id}", record, job.expires), Increment(GATEWAY, _counter(user, succeeded))

    async def callback(self, job: Job) -> Callback:
        meta = job.meta
        headers = {TOKEN: self._config.token, REQUEST: meta["request"], USER: meta["user"], ROLE: meta["role"]}
        return Callback(orjson.dumps(await self.report(job) | {"taskId": job.id}), headers, trusted=True)
