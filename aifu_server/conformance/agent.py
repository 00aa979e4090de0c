"""Acts as the standard's user agent: it makes controllers and instances, feeds them, and removes them again."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from aifu_server.client.ports import Ports
from aifu_server.client.transport import segment
from aifu_server.conformance.probe import Answer, Credentials, Failed, Probe, needs
from aifu_server.model.codec import PORT_DATA
from aifu_server.model.datatypes.layouts import Boolean, Number
from aifu_server.model.graph import Port
from aifu_server.model.names import fold

ROOT = "/MPAI/AIFU"
TICK_SECONDS = 1.1
"""Is long enough for a clock that counts whole seconds to move."""
POLL_SECONDS = 0.2


@dataclass(frozen=True)
class Subject:
    """Says which workflow to check the server with, and how to speak to it."""

    workflow: str
    inputs: Callable[[Ports | None], Mapping[str, Any]]
    """Gives the values by port. Without a description it gets None, and gives bytes."""
    output: str | None = None
    upload: str | None = None
    module_dialect: bool = False
    raw: bool = False
    """Says that the inputs are bytes to send as they are, since the layout of a type's bytes is aifu's decision."""


class _Controller(NamedTuple):
    prefix: str
    id: str

    def __str__(self) -> str:
        return f"{self.prefix}/{segment(self.id)}"

    @property
    def deletion(self) -> tuple[str, str]:
        return "DELETE", f"{self.prefix}/Controller/{segment(self.id)}"


class _Instance(NamedTuple):
    path: str
    controller: str
    id: str


class UserAgent:
    """Sends the standard's requests about one workflow, and remembers what they have made."""

    def __init__(self, probe: Probe, subject: Subject) -> None:
        self.word = "MODULE" if subject.module_dialect else "AIW"
        self.controllers: list[_Controller] = []
        self.instances: list[_Instance] = []
        self.ports: Ports | None = None
        self._probe = probe
        self._subject = subject
        self._honours_prefix = True
        self._removals: list[tuple[str, str]] = []
        """Lists the requests that stop each instance and delete each controller."""

    @property
    def controller(self) -> _Controller:
        return needs(self.controllers, "a controller")[0]

    @property
    def instance(self) -> _Instance:
        return needs(self.instances, "an instance")[0]

    async def create(self, credentials: Credentials | None = None) -> tuple[Answer, _Controller | None]:
        answer = await self._probe.send("POST", f"{ROOT}/Controller", credentials=credentials)
        if answer.status >= 300 or "id" not in answer.fields:
            return answer, None
        words = str((self._honours_prefix and answer.fields.get("prefix")) or ROOT).strip("/").split("/")
        made = _Controller("".join(f"/{segment(word)}" for word in words), str(answer.fields["id"]))
        self._removals.append(made.deletion)
        return answer, made

    def discover(self, controller: _Controller, name: str | None = None, **more: str) -> Awaitable[Answer]:
        return self._probe.send("POST", f"{controller}/Workflow", {"name": name or self._subject.workflow, **more})

    async def start(self, controller: _Controller, name: str | None = None) -> tuple[Answer, _Instance | None]:
        body = {"module" if self._subject.module_dialect else "workflow": name or self._subject.workflow}
        answer = await self._probe.send("POST", f"{controller}/{self.word}/Start", body)
        if answer.status >= 300 or "id" not in answer.fields:
            return answer, None
        wid = str(answer.fields["id"])
        made = _Instance(f"{controller}/{self.word}/{segment(wid)}", controller.id, wid)
        self._removals.append(("GET", f"{made.path}/Stop"))
        return answer, made

    def require_state(self, answer: Answer, instance: _Instance, state: str) -> Answer:
        answer.require_status(200).require_fields(controller=instance.controller, id=instance.id, state=state)
        if fold(str(answer.fields.get("name"))) != fold(self._subject.workflow):  # it may have its own spelling
            answer.require_fields(name=self._subject.workflow)
        answer.require(isinstance(date := answer.fields.get("change"), str) and date, "The answer has no 'change'.")
        return answer

    async def state_after(self, action: str, instance: _Instance, state: str) -> Answer:
        return self.require_state(await self._probe.send("GET", instance.path + action), instance, state)

    def _address(self, port: Port) -> str:
        if not self._subject.module_dialect:
            return segment(port.name)
        return segment(port.type.names[0]) + (f":{port.number}" if port.number > 1 else "")

    @cached_property
    def given(self) -> Mapping[str, Any]:
        """Returns the inputs by port. They are read once, since one may come from standard input."""
        return needs(self._subject.inputs(None if self._subject.raw else self.ports), "--input")

    @property
    def messages(self) -> dict[str, bytes]:
        """Returns the body for each input, by the port's address."""
        if self.ports is None:
            return {segment(name): data for name, data in self.given.items()}
        if self._subject.raw:
            return {self._address(self.ports.input(name)): data for name, data in self.given.items()}
        return {
            self._address(port): orjson.dumps(value)
            if self._subject.module_dialect and isinstance(port.type.layout, Boolean | Number)
            else port.type.encode(value)
            for port, value in self.ports.exchange(self.given, {}).items()
        }

    async def feed(self, instance: _Instance) -> None:
        for address, data in self.messages.items():
            answer = await self._probe.send("POST", f"{instance.path}/Input/{address}", data, media=PORT_DATA)
            answer.require_status(200)

    def _outputs(self) -> list[str]:
        if name := self._subject.output:
            return [self._address(self.ports.output(name)) if self.ports else segment(name)]
        return [self._address(port) for port in needs(self.ports.outputs if self.ports else (), "--output")]

    async def _read(self, instance: _Instance, address: str, seconds: float) -> Answer:
        """Asks until an output comes. The standard does not say whether a server waits, or answers "not yet"."""
        clock, path = asyncio.get_running_loop().time, f"{instance.path}/Output/{address}"
        deadline = clock() + seconds
        while True:
            answer = await self._probe.send("GET", path, media=PORT_DATA, wait=max(deadline - clock(), TICK_SECONDS))
            if answer.status == 200 or clock() >= deadline:
                return answer.require_status(200)
            await asyncio.sleep(POLL_SECONDS)

    async def first_output(self, instance: _Instance, seconds: float) -> Answer:
        """Reads all outputs at once, since a run may leave any of them without a message."""
        reads = [asyncio.create_task(self._read(instance, address, seconds)) for address in self._outputs()]
        try:
            for read in asyncio.as_completed(reads):
                with suppress(Failed):
                    return await read
            return reads[0].result()
        finally:
            for each in reads:
                each.cancel()
            await asyncio.gather(*reads, return_exceptions=True)

    async def remove(self, method: str, path: str) -> Answer:
        answer = (await self._probe.send(method, path)).require_status(200)
        self._removals = [each for each in self._removals if each != (method, path)]
        return answer

    def ignore_prefixes(self, spare: _Controller) -> None:
        """Uses the default prefix from now on, for a server that does not serve the one that it issues."""
        self._honours_prefix = False
        self.controllers = [self.controller._replace(prefix=ROOT)]
        self._removals += [self.controller.deletion, spare._replace(prefix=ROOT).deletion]

    async def stop_all(self) -> None:
        await self._remove_all("GET")

    async def clean_up(self) -> None:
        await self.stop_all()  # Delete need not stop a controller's instances
        await self._remove_all("DELETE")

    async def _remove_all(self, method: str) -> None:
        await asyncio.gather(
            *(self.remove(*each) for each in self._removals if each[0] == method), return_exceptions=True
        )
