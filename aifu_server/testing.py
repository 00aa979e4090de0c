"""Tests a module or a workflow through the real engine, with no server. Values and errors are those of the SDK."""

import os
from collections.abc import Callable, Coroutine, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, Self, TypeVar

from aifu_server.client.errors import Conflict, Invalid, from_problem
from aifu_server.client.portal import Portal
from aifu_server.client.ports import Ports, to_python
from aifu_server.engine.loading.inspection import InvalidModule
from aifu_server.home import Home
from aifu_server.model.errors import AifuError
from aifu_server.model.sinks import Collector
from aifu_server.service.file_changes import Snapshot, snapshot
from aifu_server.service.local import LocalInstance, LocalWorkflow, existing_catalogue
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Settings, load_settings

__all__ = ["Instance", "run"]

T = TypeVar("T")
Folder = str | os.PathLike[str]
Target = Folder | Callable[..., Any]

_portal = Portal("aifu-testing")


def run(
    target: Target,
    inputs: Mapping[str, Any] | None = None,
    /,
    *,
    home: Folder | None = None,
    settings: Mapping[str, Any] | None = None,
    **named: Any,
) -> dict[str, Any]:
    """One exchange on a new `Instance`."""
    with Instance(target, home=home, settings=settings) as instance:
        return instance.exchange(inputs, **named)


class Instance:
    """Keeps its modules' state from one exchange to the next.

    `target` is a function or class marked with `@aim`; or, in `home`, the name of a module or workflow, or the path of
    a description. `home` defaults to $AIFU_HOME or the current folder. `settings` go into every `context.settings`.
    """

    def __init__(
        self, target: Target, *, home: Folder | None = None, settings: Mapping[str, Any] | None = None
    ) -> None:
        async def start() -> LocalInstance:
            return LocalInstance(self._workflow, settings)

        self._workflow = _workflow(target, home)
        self._local: LocalInstance | None = _wait(start())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def exchange(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> dict[str, Any]:
        """The outputs by port: a list for a streaming port, nothing for a skipped one."""
        if self._local is None:
            raise Conflict("This instance is closed. Make a new one.")
        graph = self._workflow.graph
        collector = Collector(graph.outputs, to_python, self._workflow.settings.limits.queue_bytes)
        _wait(self._local.exchange(Ports(graph.inputs, graph.outputs).exchange(inputs, named), collector))
        return collector.outputs

    def close(self) -> None:
        """Calls the `close()` of its classes, and ends its worker processes."""
        local, self._local = self._local, None
        if local is not None:
            _wait(local.aclose())


def _wait(work: Coroutine[Any, Any, T]) -> T:
    try:
        return _portal.run(work)
    except AifuError as error:
        raise from_problem(error.record()) from None


def _workflow(target: Target, folder: Folder | None) -> LocalWorkflow:
    try:
        if callable(target):
            return LocalWorkflow.of_code(target)
        home = Home(Path(folder or os.environ.get("AIFU_HOME") or ".").expanduser().resolve())
        variables = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AIFU_"))
        return LocalWorkflow.of_workflow(os.fspath(target), *_load(home, snapshot(home), variables))
    except InvalidModule as error:
        raise Invalid(str(error)) from None
    except AifuError as error:
        raise from_problem(error.record()) from None


@lru_cache(maxsize=1)
def _load(home: Home, files: Snapshot, variables: frozenset[tuple[str, str]]) -> tuple[Catalogue, Settings]:
    """Imports a store again only if it has changed, so that its `@shared` models load once for all tests."""
    settings = load_settings(home.settings_file, environment=dict(variables))
    return existing_catalogue(home, settings), settings
