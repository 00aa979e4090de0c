"""Tests modules and workflows through the real engine, and clients against a throwaway server."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

import orjson

from aifu_server.client import Client
from aifu_server.client.errors import Conflict, Invalid, Unavailable, from_problem
from aifu_server.client.portal import Portal
from aifu_server.client.ports import Ports, to_python
from aifu_server.engine.loading.inspection import InvalidModule
from aifu_server.home import Home
from aifu_server.model.errors import AifuError
from aifu_server.model.names import fold, quote, suggest
from aifu_server.model.sinks import Collector
from aifu_server.model.traces import Trace
from aifu_server.service.file_changes import Snapshot, snapshot
from aifu_server.service.local import LocalInstance, LocalWorkflow, existing_catalogue
from aifu_server.service.stand_ins import StandIns, with_stand_ins
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Settings, load_settings

__all__ = ["Instance", "Server", "run", "serve"]

T = TypeVar("T")
Folder = str | os.PathLike[str]
Target = Folder | Mapping[str, Any] | Callable[..., Any]

_portal = Portal("aifu-testing")
_STOP_SECONDS = 2


def run(
    target: Target,
    inputs: Mapping[str, Any] | None = None,
    /,
    *,
    home: Folder | None = None,
    settings: Mapping[str, Any] | None = None,
    **named: Any,
) -> dict[str, Any]:
    """Runs one exchange on a new `Instance`, and returns its outputs."""
    with Instance(target, home=home, settings=settings) as instance:
        return instance.exchange(inputs, **named)


class Instance:
    """Runs a module or a workflow in this process, and keeps its state from one exchange to the next.

    `target` is a function or class marked with `@aim`; or, in `home`, the name of a module or workflow, or a
    description as a path or a dict. `home` defaults to $AIFU_HOME or the current folder. `settings` go into every
    `context.settings`. `replace` gives a function to stand in for each module that it names. `mode` is as
    for Start; in continuous mode an exchange may leave out any input.
    """

    def __init__(
        self,
        target: Target,
        *,
        home: Folder | None = None,
        settings: Mapping[str, Any] | None = None,
        replace: StandIns | None = None,
        mode: Literal["stream", "continuous"] | None = None,
    ) -> None:
        async def start() -> LocalInstance:
            return LocalInstance(self._workflow, settings)

        self.trace: list[dict[str, Any]] = []
        """Says what each module did in the last exchange, also if that failed."""
        self._workflow = _workflow(target, home, replace or {})
        if mode is not None:
            self._workflow = dataclasses.replace(self._workflow, continuous=mode == "continuous")
        self._local: LocalInstance | None = _wait(start())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def exchange(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """Runs one exchange and returns the outputs by port. A stream is a list, and a skipped port is left out."""
        if self._local is None:
            raise Conflict("This instance is closed. Make a new one.")
        graph = self._workflow.graph
        collector = Collector(graph.outputs, to_python, self._workflow.settings.limits.queue_bytes)
        collector.trace = trace = Trace()
        try:
            given = Ports(graph.inputs, graph.outputs).exchange(inputs, named, whole=not self._workflow.continuous)
            _wait(self._local.exchange(given, collector))
        finally:
            self.trace = trace.shown()
        return collector.outputs

    def close(self) -> None:
        """Calls the `close()` of its classes, and ends its worker processes."""
        local, self._local = self._local, None
        if local is not None:
            _wait(local.aclose())


@dataclass(frozen=True)
class Server:
    """Tells where a throwaway server is, which CA file to trust, and how to sign in with every scope."""

    url: str
    ca: str
    user: str
    password: str = field(repr=False)
    token: str | None = field(repr=False)
    """Is None if the home's settings leave out Bearer."""

    def client(self) -> Client:
        """Returns a new client that is signed in."""
        return Client(self.url, ca=self.ca, token=self.token, auth=None if self.token else (self.user, self.password))


@contextmanager
def serve(home: Folder | None = None) -> Iterator[Server]:
    """Runs `aifu serve --temporary` while the block lasts. Its log goes to this process's standard error."""
    command = [sys.executable, "-m", "aifu_server", "serve", "--temporary", "--home", str(_home(home).root)]
    # With a folder and a process group of its own, nothing is left even of a server that must be killed.
    with (
        tempfile.TemporaryDirectory(prefix="aifu-") as folder,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            env=os.environ | {"TMPDIR": folder},
            process_group=0,
        ) as process,
    ):
        try:
            assert process.stdout is not None
            if not (line := process.stdout.readline()):
                raise Unavailable("The throwaway server did not start. It has printed the cause on standard error.")
            yield Server(**json.loads(line))
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_SECONDS)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def _home(folder: Folder | None) -> Home:
    return Home(Path(folder or os.environ.get("AIFU_HOME") or ".").expanduser().resolve())


def _wait(work: Coroutine[Any, Any, T]) -> T:
    try:
        return _portal.run(work)
    except AifuError as error:
        raise from_problem(error.record()) from None


def _as_json(description: Mapping[str, Any]) -> bytes:
    try:
        return orjson.dumps(dict(description))
    except TypeError as error:
        raise Invalid(f"The description must hold only JSON values. {error}") from None


def _workflow(target: Target, folder: Folder | None, stand_ins: StandIns) -> LocalWorkflow:
    try:
        if callable(target):
            if stand_ins:
                raise Invalid("`replace` is for the modules of a workflow, and this target is one function.")
            return LocalWorkflow.of_code(target)
        home = _home(folder)
        variables = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AIFU_"))
        catalogue, settings = _load(home, snapshot(home), variables)
        catalogue = with_stand_ins(catalogue, settings, stand_ins) if stand_ins else catalogue
        word = _as_json(target) if isinstance(target, Mapping) else os.fspath(target)
        workflow = LocalWorkflow.of_workflow(word, catalogue, settings)
        for name in (each for each in stand_ins if fold(each) not in workflow.modules):
            used = (node.signature.name for node in workflow.graph.nodes)
            raise Invalid(f"The workflow uses no module {quote(name)} to replace. {suggest(name, used)}")
        return workflow
    except InvalidModule as error:
        raise Invalid(str(error)) from None
    except AifuError as error:
        raise from_problem(error.record()) from None


@lru_cache(maxsize=1)
def _load(home: Home, files: Snapshot, variables: frozenset[tuple[str, str]]) -> tuple[Catalogue, Settings]:
    """Imports a store again only if it has changed, so that its `@shared` models load once for all tests."""
    settings = load_settings(home.settings_file, environment=dict(variables))
    return existing_catalogue(home, settings), settings
