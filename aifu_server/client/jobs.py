"""Follows a job, which is one durable exchange that the server runs in the background."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

from aifu_server.client.errors import Conflict, Timeout, from_problem
from aifu_server.client.ports import Ports
from aifu_server.client.transport import POLL_SECONDS, Transport, best_effort, segment, within
from aifu_server.model.text import escape_controls

JOBS = "/aifu/v1/jobs"

log = logging.getLogger("aifu.client")


class AsyncJob:
    """Follows a job from `AsyncClient.submit` or `.job`. The job outlives the client, and its `id` finds it again."""

    def __init__(self, transport: Transport, job_id: str, ports: Callable[[str], Awaitable[Ports]]) -> None:
        self.id = job_id
        self._transport = transport
        self._path = f"{JOBS}/{segment(job_id)}"
        self._ports = ports

    async def status(self) -> dict[str, Any]:
        """Returns the job's `state`, `progress`, times and `error`."""
        status = (await self._transport.call("GET", f"{self._path}?binary=false")).json()
        return {name: value for name, value in status.items() if name not in ("outputs", "outputs_url", "ports")}

    async def progress(self) -> float:
        """Returns the job's progress, from 0 to 1."""
        return float((await self.status())["progress"])

    async def wait(self, timeout: float | None = None) -> dict[str, Any]:
        """Waits for the job and returns its outputs as `run` does, or raises. `timeout` defaults to the client's."""
        return (await wait_with_ports(self, timeout))[1]

    async def _succeeded(self, timeout: float | None) -> dict[str, Any]:
        """Returns the job once it has succeeded, or raises why it has not."""
        seconds = self._transport.timeout if timeout is None else timeout
        try:
            async with within(seconds, f"Job {self.id} did not end"):
                job = await self._ended()
        except Timeout:
            reason = None
            async with best_effort():
                reason = (await self.status()).get("reason")
            if reason is None:
                raise
            raise Timeout(f"Job {self.id} did not end within {seconds:g} s. {reason}", {"reason": reason}) from None
        if job["state"] == "cancelled":
            raise Conflict(f"Job {self.id} was cancelled, so it has no outputs.")
        if job["state"] == "failed":
            raise from_problem(job["error"])
        return job

    async def inputs(self) -> dict[str, Any]:
        """Returns the inputs that the job was submitted with, by port."""
        sent = (await self._transport.call("GET", f"{self._path}/inputs")).json()
        return Ports.of_job(sent).results(sent["inputs"])

    async def retry(self) -> None:
        """Queues a failed or cancelled job again."""
        await self._transport.call("POST", f"{self._path}/retry", repeatable=False)

    async def _ended(self) -> dict[str, Any]:
        """Returns the job once it has ended. The first poll is short, so that a job that cannot run is soon logged."""
        seconds, reason = 1, None
        while True:
            path = f"{self._path}?wait={seconds}&binary=false"
            job = (await self._transport.request("GET", path, wait=seconds)).checked().json()
            if job["state"] not in ("queued", "running"):
                return job
            if job.get("reason") not in (None, reason):
                log.warning("Job %s is waiting. %s", self.id, escape_controls(str(job["reason"])))
            seconds, reason = POLL_SECONDS, job.get("reason")

    async def cancel(self) -> None:
        """Cancels the job, unless it has already ended."""
        await self._transport.call("POST", f"{self._path}/cancel")

    async def delete(self) -> None:
        """Cancels the job, and removes it with its outputs."""
        await self._transport.call("DELETE", self._path)


async def wait_with_ports(job: AsyncJob, timeout: float | None) -> tuple[Ports, dict[str, Any]]:
    """Waits for a job, and returns the ports that it ran with and its outputs."""
    ended = await job._succeeded(timeout)
    ports = Ports.of_job(ended) if "ports" in ended else await job._ports(ended["workflow"])  # an older server has none
    if "outputs" not in ended:
        return ports, (await job._transport.call("GET", f"{job._path}/outputs")).outputs(ports)
    return ports, ports.results(ended["outputs"])
