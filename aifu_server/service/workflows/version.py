"""Links a workflow, and makes the snapshot from which the same version is linked again after a restart."""

import base64
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import orjson

from aifu_server.engine.dataflow.plan import Plan
from aifu_server.model.descriptions import Description, Fault, export, read_description, read_ports
from aifu_server.model.errors import NotFound, Refused
from aifu_server.model.graph import BOUNDARY, Feed, Graph, Port, Signature
from aifu_server.model.linking import alone, link, warnings_of
from aifu_server.model.names import fold, quote


@dataclass(eq=False)
class DescriptionSource:
    """Holds a description as its author wrote it, under the name that it is served by."""

    name: str
    source: bytes
    revision: int | None = None
    """Only an upload has one."""
    damaged: bool = False
    file_name: str = ""

    @property
    def uploaded(self) -> bool:
        return self.revision is not None

    @cached_property
    def description(self) -> Description:
        if self.damaged:
            raise Refused(f"The upload {quote(self.name)} is damaged on the server's disk. Restore a revision of it.")
        return replace(read_description(self.source, file_name=self.file_name), name=self.name, uploaded=self.uploaded)

    @cached_property
    def mentions(self) -> frozenset[str]:
        """Returns the folded names that linking may look up for it."""
        if self.damaged:
            return frozenset()
        own = self.description.identities if self.description.declares_module else ()
        return frozenset(map(fold, (*own, *(name for part in self.description.parts for name in part.identities))))


Finder = Callable[[str, DescriptionSource], Signature | DescriptionSource | None]
"""Finds what a name means inside a description. It may raise `NotFound` with a reason."""


@dataclass(eq=False)
class Workflow:
    """Holds a linked graph, and the descriptions that it was linked from."""

    graph: Graph
    texts: list[DescriptionSource] = field(default_factory=list)
    """Its own description, then those that it nests. A module on its own has none."""
    nested: dict[tuple[int, str], int] = field(default_factory=dict)
    """Which text a name in a text stands for. Any other name stands for a module."""
    _plan: Plan | None = None
    """Cached here by `Modules.plan`."""

    @property
    def name(self) -> str:
        return self.graph.name

    @property
    def revision(self) -> int | None:
        return self.texts[0].revision if self.texts else None

    @property
    def uploaded(self) -> bool:
        return self.revision is not None

    @property
    def continuous_by_default(self) -> bool:
        """Tells whether its instances are continuous for every client. A standard description's are only for MPAI's."""
        return self.graph.continuous and self.texts[0].description.short

    def warnings(self) -> list[Fault]:
        return warnings_of(self.texts[0].description, self.graph) if self.texts else []

    @cached_property
    def document(self) -> dict[str, Any]:
        return export(self.graph)

    @cached_property
    def snapshot(self) -> bytes:
        """Returns the version as it is stored, so its keys must not change."""
        return orjson.dumps(
            {
                "name": self.name,
                "texts": [[text.name, base64.b64encode(text.source).decode()] for text in self.texts],
                "nested": [[within, name, text] for (within, name), text in self.nested.items()],
                "ports": {"ExternalPorts": self.document["ExternalPorts"]},
            }
            | ({"revisions": [text.revision for text in self.texts]} if self.uploaded else {})
        )

    @cached_property
    def version(self) -> str:
        return hashlib.sha256(self.snapshot).hexdigest()[:32]


class _Recorder:
    """Looks names up for the linker, and records which descriptions were used."""

    def __init__(
        self, root: DescriptionSource, find: Finder, names: Callable[[DescriptionSource], Iterable[str]]
    ) -> None:
        self.texts = [root]
        self.nested: dict[tuple[int, str], int] = {}
        self._index = {root.description: 0}
        self._find = find
        self._names = names

    def find(self, name: str, within: Description) -> Signature | Description | None:
        outer = self._index.get(within, 0)
        found = self._find(name, self.texts[outer])
        if not isinstance(found, DescriptionSource):
            return found
        if found.description not in self._index:
            self._index[found.description] = len(self.texts)
            self.texts.append(found)
        self.nested[outer, name] = self._index[found.description]
        return found.description

    def names(self, within: Description) -> Iterable[str]:
        return self._names(self.texts[self._index.get(within, 0)])


def link_text(text: DescriptionSource, find: Finder, names: Callable[[DescriptionSource], Iterable[str]]) -> Workflow:
    """Links a description. Raises `Refused`, with every cause."""
    recorder = _Recorder(text, find, names)
    return Workflow(link(text.description, recorder), recorder.texts, recorder.nested)


class VersionSnapshot:
    """Reads a stored version. Its ports are known even when its modules are gone."""

    def __init__(self, stored: bytes) -> None:
        self._fields = orjson.loads(stored)
        self.inputs, self.outputs = read_ports(self._fields["ports"])

    def link(self, module: Callable[[str], Signature | None]) -> Workflow:
        """Links it to today's modules, with the ports that it had. Raises `Refused` or `NotFound` if that fails."""
        name = self._fields["name"]
        stored = zip_longest(self._fields["texts"], self._fields.get("revisions", ()))
        # The files' names are not stored. Each text has linked before, so one that is not JSON is TOML.
        texts = [
            DescriptionSource(called, base64.b64decode(source), number, file_name="stored.toml")
            for (called, source), number in stored
        ]
        nested = {(texts[within], word): texts[text] for within, word, text in self._fields["nested"]}
        if texts:
            workflow = link_text(
                texts[0], lambda word, within: nested.get((within, word)) or module(word), lambda _: ()
            )
        elif signature := module(name):
            workflow = Workflow(alone(signature))
        else:
            raise NotFound(f"The store has no module {quote(name)}.")
        graph = workflow.graph
        for old, new in ((self.inputs, graph.inputs), (self.outputs, graph.outputs)):
            if lost := _outline(old) - _outline(new):
                raise Refused(f"Its port {quote(min(lost)[0])} is gone or has another type.")
        if needed := _required(graph.inputs) - _required(self.inputs):
            raise Refused(f"It has a new required input, {quote(min(needed))}.")
        workflow.graph = self._narrowed(graph)
        return workflow

    def _narrowed(self, graph: Graph) -> Graph:
        """Returns the graph without the ports that its modules have gained, in the order that its clients know."""
        inputs = {port.name: (index, port) for index, port in enumerate(graph.inputs)}
        outputs = {port.name: (feed, port) for feed, port in zip(graph.results, graph.outputs, strict=True)}
        moved = {inputs[port.name][0]: index for index, port in enumerate(self.inputs)}

        def narrow(feed: Feed) -> Feed:
            kept = (each for each in feed if each.node != BOUNDARY or each.port in moved)
            return tuple(replace(each, port=moved[each.port]) if each.node == BOUNDARY else each for each in kept)

        return replace(
            graph,
            inputs=tuple(inputs[port.name][1] for port in self.inputs),
            outputs=tuple(outputs[port.name][1] for port in self.outputs),
            nodes=tuple(replace(node, feeds=tuple(map(narrow, node.feeds))) for node in graph.nodes),
            results=tuple(narrow(outputs[port.name][0]) for port in self.outputs),
        )


def _required(ports: Iterable[Port]) -> set[str]:
    return {port.name for port in ports if not port.optional}


def _outline(ports: Iterable[Port]) -> set[tuple[str, str]]:
    return {(port.name, port.type.text) for port in ports}
