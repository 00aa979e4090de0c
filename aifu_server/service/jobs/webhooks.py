"""Posts a job's end to its webhook until that is accepted. Accounts' webhooks follow Standard Webhooks."""

import base64
import hmac
import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from urllib.parse import urlsplit

import orjson

from aifu_server.concurrency.tasks import Tasks
from aifu_server.db.database import Database
from aifu_server.model.codec import JSON
from aifu_server.model.entries import Put
from aifu_server.model.errors import AifuError, Damaged, FetchFailed
from aifu_server.model.jobs import Job, gateway_of
from aifu_server.model.lifecycle import timestamp
from aifu_server.security.outbound import Outbound
from aifu_server.service.jobs.hooks import Callback, Hooks
from aifu_server.service.jobs.scheduler import FairScheduler, SlotGroup, WorkQueue, log
from aifu_server.service.kv import KeyValueStore

DELAYS = (1, 3, 5, 10, 30, 60, 300, 900, 1800, 3600, 7200, 14_400, 21_600, 28_800)
"""Seconds before each further attempt: almost 22 hours in all."""

_ANSWER_SECONDS = 30
_GATEWAY_ANSWER_SECONDS = 10
_OVERLAP_SECONDS = 86_400
_RETIRED = "retired webhook secrets"
_SECRETS = "webhook secrets"
_SLOTS = 80
"""Each sender has this many of its own."""
_SECRET_PREFIX = "whsec_"


def _admits(total: int, to_host: int, to_url: int) -> bool:
    """Keeps half of the slots for hosts that hold none, so that receivers that hang cannot hold up the others."""
    return not to_host or (total < _SLOTS // 2 and to_host < 16 and to_url < 8)


def _new_secret() -> str:
    return _SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def _seconds_asked(retry_after: str) -> float:
    """Reads `Retry-After`, which is a number of seconds or a date. It gives 0 for anything else."""
    with suppress(ValueError, OverflowError):
        seconds = (
            int(retry_after)
            if retry_after.isdecimal()
            else parsedate_to_datetime(retry_after).timestamp() - time.time()
        )
        return min(seconds, DELAYS[-1])
    return 0


def sender_and_receiver(job: Job) -> tuple[str, str]:
    """Returns the key of the queue in which the job's webhook waits."""
    return f"{job.gateway}:" if job.gateway else job.owner, (job.options.webhook or "").partition("?")[0]


class Webhooks:
    """Delivers queued webhooks, and keeps the secrets that sign them."""

    def __init__(self, tasks: Tasks, database: Database, outbound: Outbound, hooks: Mapping[str, Hooks]) -> None:
        self.accounts: set[str] = set()
        """Those that have a secret."""
        self._now = tasks.clock.steady
        self._table = database.webhooks
        self._outbound = outbound
        self._hooks = hooks
        self._secrets = KeyValueStore(tasks, database.entries, _SECRETS)
        self._retired = KeyValueStore(tasks, database.entries, _RETIRED)
        self._scheduler = FairScheduler(tasks, self._table.next_to_send, self._deliver, _admits)

    async def start(self) -> None:
        self.accounts = set(await self._secrets.items())
        for sender, receiver in await self._table.queues():
            self.notify(sender, receiver)

    async def secret(self, account: str) -> str:
        self.accounts.add(account)
        return str(await self._secrets.update(account, lambda known: known or _new_secret()))

    async def rotate(self, account: str) -> str:
        """Returns a new secret. The old one signs too for a day, so that the receiver can change at its own pace."""
        old = await self.secret(account)
        await self._retired.update(account, lambda _: old, time.time() + _OVERLAP_SECONDS)
        return str(await self._secrets.update(account, lambda _: _new_secret()))

    async def forget(self, account: str) -> None:
        await self._table.delete_all(account, Put(_SECRETS, account, None))
        self.accounts.discard(account)

    def notify(self, sender: str, receiver: str) -> None:
        """Starts to deliver a queue that has a webhook on disk."""
        if gateway_of(sender) in self._hooks:  # else it waits until its gateway is configured again
            self._scheduler.notify(WorkQueue(SlotGroup(sender, _SLOTS), urlsplit(receiver).netloc, (sender, receiver)))

    async def _deliver(self, job_id: str) -> None:
        try:
            found = await self._table.find_due(job_id, self._now())
        except Damaged as error:
            log.error("The webhook of job %s is given up. %s", job_id, error)
            await self._table.delete(job_id)
            return
        if found is None:
            return
        job, failures = found
        try:
            await self._post(job)
        except Exception as error:
            if not isinstance(error, AifuError):
                log.exception("The webhook of job %s could not be made", job_id)
            if failures < len(DELAYS):
                delay = max(DELAYS[failures], error.extra.get("retry_after", 0) if isinstance(error, AifuError) else 0)
                log.info("The webhook of job %s will be sent again in %d s. %s", job_id, delay, error)
                await self._table.postpone(job_id, self._now() + delay)
                return
            log.warning("The webhook of job %s is given up after %d attempts. %s", job_id, failures + 1, error)
        await self._table.delete(job_id)

    async def _post(self, job: Job) -> None:
        callback = await (self._hooks[job.gateway].callback(job) if job.gateway else self._signed(job))
        if callback is None:
            return
        async with self._outbound.request(
            "POST",
            job.options.webhook or "",
            headers={"Content-Type": JSON, **callback.headers},
            data=callback.body,
            seconds=_GATEWAY_ANSWER_SECONDS if job.gateway else _ANSWER_SECONDS,
            redirects=False,
            trusted=callback.trusted,
        ) as response:
            if response.status == 410 and not job.gateway:
                log.info("The webhook of job %s is given up, since its receiver answered 410.", job.id)
            elif not 200 <= response.status < 300:
                asked = _seconds_asked(response.headers.get("Retry-After", ""))
                raise FetchFailed(f"It was answered with status {response.status}.", retry_after=asked)

    async def _signed(self, job: Job) -> Callback:
        data = {"id": job.id, "workflow": job.workflow, "state": job.state}
        body = orjson.dumps({"type": f"job.{job.state}", "timestamp": timestamp(job.ended or 0), "data": data})
        rerun = f"_{job.options.reruns}" if job.options.reruns else ""  # or its receiver would take it for a repeat
        name, now = f"msg_{job.id}{rerun}", str(int(time.time()))
        signatures = []
        for secret in filter(None, [await self.secret(job.owner), await self._retired.get(job.owner)]):
            key = base64.b64decode(secret.removeprefix(_SECRET_PREFIX))
            signature = hmac.digest(key, f"{name}.{now}.".encode() + body, "sha256")
            signatures.append(f"v1,{base64.b64encode(signature).decode()}")
        return Callback(body, {"webhook-id": name, "webhook-timestamp": now, "webhook-signature": " ".join(signatures)})
