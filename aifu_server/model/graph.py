"""The one form that every description takes once it is linked: flat, typed and in running order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from aifu_server.model.datatypes import DataType

BOUNDARY = -1

Scope = tuple[int, ...]
"""The generators that a value is an item of, as node indexes, outermost first. Empty: one value per exchange."""


@dataclass(frozen=True, slots=True)
class Port:
    name: str
    type: DataType
    number: int = 1
    """Among the ports of one direction and type, from 1."""
    optional: bool = False
    stream: bool = False
    """A module's input: it is an iterator. An output: it may get several messages in one exchange."""
    media: str | None = None
    schema: Mapping[str, Any] | None = field(default=None, hash=False)
    """The JSON Schema of a `json` port."""


@dataclass(frozen=True, slots=True)
class Signature:
    """What linking needs to know of a module."""

    name: str
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    generator: bool = False
    stateful: bool = False
    summary: str = ""


@dataclass(frozen=True, slots=True)
class Source:
    """Where a channel comes from: an output of a node, or with `BOUNDARY` an input of the workflow."""

    node: int
    port: int
    delayed: bool = False
    """It closes a cycle, so its value arrives in the next exchange, as one value with an empty scope."""
    convert: Callable[[Any], Any] | None = field(default=None, compare=False)
    """Turns the source's plain value into the destination's. It may raise `Malformed`."""
    via: tuple[DataType, ...] = ()
    """The types that nested workflows declare along the way. `convert` already goes through them."""


Feed = tuple[Source, ...]
"""The channels into one port, the one that wins first. Empty if nothing is connected."""


@dataclass(frozen=True, slots=True)
class Node:
    label: str
    """Unique in the graph. Inside a nested workflow: `outer/inner`."""
    signature: Signature
    feeds: tuple[Feed, ...]
    """One for each input of the signature."""
    scope: Scope = ()
    """It is called once per item of this scope, of which the scope of each plain input is a prefix.

    Always empty for a module with an iterator input.
    """


@dataclass(frozen=True, slots=True)
class Graph:
    name: str
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    nodes: tuple[Node, ...]
    """Each comes after those that feed it, delayed channels aside."""
    results: tuple[Feed, ...]
    """One for each output."""
    summary: str = ""
    continuous: bool = False
    """The description says `Execution: Continuous`."""

    def scope_of(self, source: Source) -> Scope:
        if source.node == BOUNDARY or source.delayed:
            return ()
        node = self.nodes[source.node]
        return (*node.scope, source.node) if node.signature.generator else node.scope

    @property
    def stateful(self) -> bool:
        return any(
            node.signature.stateful or any(source.delayed for feed in node.feeds for source in feed)
            for node in self.nodes
        )
