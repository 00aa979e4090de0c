"""Implements the asynchronous client, which the blocking one wraps."""

import os
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, Literal, Self

from aifu_server.client.bodies import exchange_body, json_body, json_inputs, needs_parts
from aifu_server.client.controllers import Controller
from aifu_server.client.errors import Error, Invalid
from aifu_server.client.instances import AsyncInstance, Started
from aifu_server.client.jobs import JOBS, AsyncJob
from aifu_server.client.ports import Ports
from aifu_server.client.runs import AsyncSession, Runner, Window
from aifu_server.client.transport import Transport, TrustedCa, segment
from aifu_server.model.errors import Malformed
from aifu_server.model.text import decode_file

_WORKFLOWS = "/aifu/v1/workflows"
_PAGE = 1000
_FRESH_SECONDS = 1
"""Says how long a workflow's ports are cached: a busy caller rarely asks, yet soon sees a new version."""


class AsyncClient:
    """Calls the server at `url`, signed in with `auth=(name, password)` or a bearer `token`.

    `ca` is the certificate file to trust instead of the system's, or an `ssl.SSLContext`. `timeout` bounds each call;
    None waits for ever. `retry` is for how many seconds a server that is down or busy is tried again. `proxy` is
    the URL of an HTTP proxy, or True for the one that the environment names.
    """

    def __init__(
        self,
        url: str,
        *,
        auth: tuple[str, str] | None = None,
        token: str | None = None,
        ca: TrustedCa = None,
        timeout: float | None = 330,
        retry: float = 60,
        proxy: str | bool | None = None,
    ) -> None:
        self._transport = Transport(url, auth, token, ca, timeout, retry, proxy)
        self._controller = Controller(self._transport)
        self._port_cache: dict[str, tuple[float, Ports]] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Stops the instances that this client started, and closes its connections. Jobs and uploads stay."""
        try:
            await self._controller.close()
        finally:
            await self._transport.close()

    async def run(self, workflow: str, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Runs one exchange and returns the outputs by port. A stream is a list, and a skipped port is left out."""
        return await Runner(self._transport, self._ports, workflow).run(inputs, **named)

    async def trace(self, workflow: str, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Does what `run` does, and returns the `outputs` and the `trace`. An error has the trace in its `problem`."""
        return await Runner(self._transport, self._ports, workflow).trace(inputs, **named)

    def stream(
        self, workflow: str, inputs: Mapping[str, Any] | None = None, /, **named: Any
    ) -> AsyncGenerator[tuple[str, Any], None]:
        """Runs one exchange, and yields each message as its port's name and its value. Leaving cancels the work."""
        return Runner(self._transport, self._ports, workflow).stream(inputs, **named)

    def session(self, workflow: str, key: str) -> AsyncSession:
        """Returns this account's conversation with a workflow under a key. Its first exchange makes it."""
        return AsyncSession(self._transport, self._ports, workflow, key)

    async def map(
        self,
        workflow: str,
        inputs: Iterable[Mapping[str, Any]] | AsyncIterable[Mapping[str, Any]],
        *,
        concurrency: int = 32,
    ) -> AsyncGenerator[dict[str, Any] | Error, None]:
        """Runs an exchange for each dict, that many at once, and yields each one's outputs or `Error` in order."""
        running = Window(partial(self.run, workflow), concurrency)
        try:
            with running.keeping_failure():
                async for each in inputs if isinstance(inputs, AsyncIterable) else _as_async(inputs):
                    if await running.add(each):
                        yield await running.take()
            while running:
                yield await running.take()
        finally:
            await running.cancel()

    def start(
        self,
        workflow: str,
        *,
        outputs: Sequence[str] | None = None,
        durable: bool = True,
        revision: int | None = None,
        mode: Literal["stream", "continuous"] | None = None,
    ) -> AsyncInstance:
        """Starts an instance, which has its own state and queues. With `outputs`, only those ports get messages."""

        async def start() -> Started:
            options: dict[str, Any] = {} if durable else {"durable": False}
            if revision is None:
                _, found = await self._controller.post("Workflow", json_body({"name": workflow}))
                description = await self._transport.call("GET", _on_own_server(found["url"]))
            else:
                options["revision"] = revision
            if mode is not None:
                options["mode"] = mode
            if outputs is not None:
                options["outputs"] = [outputs] if isinstance(outputs, str) else list(outputs)
            path, state = await self._controller.post(
                "AIW/Start", json_body({"workflow": workflow, **options}), keyed=True
            )
            instance = str(state["id"])
            path = f"{path}/AIW/{segment(instance)}"
            if revision is not None:
                description = await self._transport.call("GET", f"{path}/Description")
            return Started(instance, path, Ports.of(description.json()), state.get("mode") in ("stream", "continuous"))

        return AsyncInstance(self._transport, start)

    async def submit(
        self,
        workflow: str,
        inputs: Mapping[str, Any] | None = None,
        /,
        *,
        webhook: str | None = None,
        retries: int = 0,
        job_label: str | None = None,
        **named: Any,
    ) -> AsyncJob:
        """Queues a job. It is on the server's disk when this returns."""
        ports = await self._ports(workflow)
        given = ports.exchange(inputs, named)
        fields = {"workflow": workflow, "retries": retries}
        fields |= {name: value for name, value in (("webhook", webhook), ("label", job_label)) if value}
        if needs_parts(given):
            path = f"{JOBS}?" + "&".join(f"{name}={segment(str(value))}" for name, value in fields.items())
            body = await exchange_body(given)
        else:
            path, body = JOBS, json_body(fields | {"inputs": json_inputs(given)})
        job = (await self._transport.call("POST", path, body, keyed=True)).json()
        return AsyncJob(self._transport, job["id"], self._ports)

    def job(self, job_id: str) -> AsyncJob:
        """Returns a handle to a job that any client of this account submitted earlier."""
        return AsyncJob(self._transport, job_id, self._ports)

    async def jobs(
        self,
        *,
        state: str | None = None,
        limit: int | None = 100,
        label: str | None = None,
        workflow: str | None = None,
    ) -> list[dict[str, Any]]:
        """Returns the statuses of this account's newest jobs, or of all of them with `limit=None`."""
        found: list[dict[str, Any]] = []
        filters = {"state": state, "label": label, "workflow": workflow}
        chosen, cursor = "".join(f"&{name}={segment(value)}" for name, value in filters.items() if value), ""
        while (wanted := _PAGE if limit is None else min(_PAGE, limit - len(found))) > 0:
            page = (await self._transport.call("GET", f"{JOBS}?limit={wanted}{chosen}{cursor}")).json()
            found += page["jobs"]
            if page["next"] is None:
                break
            cursor = f"&cursor={segment(str(page['next']))}"
        return found

    async def search(self, query: str = "") -> list[dict[str, Any]]:
        """Returns the workflows that have these words in their name, description or ports, or all for no words."""
        return list((await self._transport.call("GET", f"{_WORKFLOWS}?q={segment(query)}")).json()["workflows"])

    async def describe(self, workflow: str) -> dict[str, Any]:
        """Returns a workflow's description, as standard MPAI metadata."""
        return (await self._transport.call("GET", f"{_WORKFLOWS}/{segment(workflow)}")).json()

    async def upload(self, name: str, description: Mapping[str, Any] | str | os.PathLike[str]) -> dict[str, Any]:
        """Adds or replaces a workflow of this account: a dict, a `Path`, a file's text, or a URL for the server.

        Returns the answer, which has the `revision` and the `warnings`.
        """
        if isinstance(description, os.PathLike):
            try:
                description = decode_file(Path(description).read_bytes())
            except Malformed as error:
                raise Invalid(f"{description}: {error.detail}") from None
        is_url = isinstance(description, str) and description.startswith(("https://", "http://"))
        if isinstance(description, str) and not is_url and not {"{", "="} & set(description):
            raise Invalid("This text is no description. To upload a file, give its name as a `pathlib.Path`.")
        _, answer = await self._controller.post(
            "Upload", json_body({"name": name, "url" if is_url else "description": description}), keyed=True
        )
        self._port_cache.clear()
        return answer

    async def revisions(self, name: str) -> list[dict[str, Any]]:
        """Returns the `revision` and the time `created` of each of an upload's revisions, newest first."""
        return list((await self._transport.call("GET", f"{_WORKFLOWS}/{segment(name)}/revisions")).json()["revisions"])

    async def restore(self, name: str, revision: int) -> dict[str, Any]:
        """Uploads an earlier revision again, and returns what `upload` does."""
        reply = await self._transport.call(
            "POST", f"{_WORKFLOWS}/{segment(name)}/revisions/{segment(str(revision))}/restore", keyed=True
        )
        self._port_cache.clear()
        return reply.json()

    async def remove(self, name: str) -> list[str]:
        """Removes an upload, and returns a warning for each other upload that this breaks. Its instances go on."""
        reply = await self._transport.call("DELETE", f"{_WORKFLOWS}/{segment(name)}")
        self._port_cache.clear()
        return list(reply.json().get("warnings", ()))

    async def _ports(self, workflow: str) -> Ports:
        if known := self._port_cache.get(workflow):
            if monotonic() < known[0]:
                return known[1]
            self._port_cache[workflow] = (monotonic() + _FRESH_SECONDS, known[1])  # so that only one caller asks again
        try:
            ports = Ports.of(await self.describe(workflow))
        except BaseException:
            self._port_cache.pop(workflow, None)
            raise
        self._port_cache[workflow] = (monotonic() + _FRESH_SECONDS, ports)
        return ports


async def _as_async(items: Iterable[Mapping[str, Any]]) -> AsyncIterator[Mapping[str, Any]]:
    for item in items:
        yield item


def _on_own_server(url: str) -> str:
    """Reduces a workflow's URL to its path: a server may use its public name, but credentials go only to ours."""
    _, route, name = url.rpartition(f"{_WORKFLOWS}/")
    return route + name if route else url
