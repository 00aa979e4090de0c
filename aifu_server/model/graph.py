"""Defines the graph that linking makes of a description: flat, typed and in running order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from aifu_server.model.datatypes import DataType, parse_type
from aifu_server.model.datatypes.defaults import with_defaults
from aifu_server.model.datatypes.walk import Fault

BOUNDARY = -1

_TENSOR = parse_type("tensor")

Scope = tuple[int, ...]
"""Lists the generator nodes whose stream a value belongs to, outermost first. It is empty outside any stream."""

Overflow = Literal["Block", "DropOldest", "DropNewest"]
OnDegraded = Literal["StopModule", "StopAIM", "Continue"]


class QueueRules(NamedTuple):
    """Holds what a description says about the queue of one of its inputs. It applies in continuous mode."""

    depth: int | None = None
    overflow: Overflow = "Block"
    max_age: float | None = None
    """In milliseconds."""


@dataclass(frozen=True, slots=True)
class Port:
    """Describes an input or an output of a module or a workflow."""

    name: str
    type: DataType
    number: int = 1
    """Counts from 1 among the ports that have the same direction and type."""
    optional: bool = False
    stream: bool = False
    """Says that a module's input is an iterator, or that an output may get several messages in one exchange."""
    media: str | None = None
    schema: Mapping[str, Any] | None = field(default=None, hash=False)
    """Holds the JSON Schema, where that says more than the type does."""
    hint: Any = field(default=None, compare=False, repr=False)
    """Holds the module's annotation, if its values can pass to another module as they are."""
    files: bool = field(default=False, compare=False)
    """Says that a module takes or gives the port's bytes, or each item's, as a file."""
    any_rank: bool = field(default=False, compare=False)
    """Says that the type is a vector, but that the module takes or gives NumPy arrays of any rank."""
    queue: QueueRules | None = None
    group: int | None = None
    """Numbers the group of a workflow's inputs that one channel feeds together."""
    feeds_group: int | None = None
    """Numbers the group of inputs that a channel from this port feeds."""

    def from_json(self, value: Any) -> Any:
        """Returns the plain value for a JSON value, in which members that have a default may be left out."""
        if self.any_rank and isinstance(value, list) and value and isinstance(value[0], list):
            return _TENSOR.from_json(value)
        if self.schema is not None and isinstance(value, dict | list):
            try:
                value = with_defaults(self.type.layout, self.schema, value)
            except Fault as fault:
                raise fault.malformed(self.type.text) from None
        return self.type.from_json(value)


@dataclass(frozen=True, slots=True)
class Signature:
    """Describes a module as linking sees it: its name, its ports and how it is called."""

    name: str
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    generator: bool = False
    stateful: bool = False
    summary: str = ""
    branches: frozenset[int] = field(default=frozenset(), compare=False)
    """Lists those of several outputs that may be None, between which the module is taken to choose."""


@dataclass(frozen=True, slots=True)
class Source:
    """Names where a channel starts: a node's output, or an input of the workflow if `node` is `BOUNDARY`."""

    node: int
    port: int
    delayed: bool = False
    """Says that the channel closes a cycle, so its value arrives in the next exchange, outside any stream."""
    convert: Callable[[Any], Any] | None = field(default=None, compare=False)
    """Turns the source's plain value into the destination's. It may raise `Malformed`."""
    via: tuple[DataType, ...] = ()
    """Lists the types that nested workflows declare along the channel. `convert` already goes through them."""
    kept: bool = False
    """Says that continuous mode keeps the channel's value for a later call. Only a plan sets it."""

    @property
    def saved(self) -> bool:
        """Tells whether the channel's value becomes part of an instance's state."""
        return self.delayed or self.kept


Feed = tuple[Source, ...]
"""Lists the channels into one port, in order of precedence. It is empty if nothing is connected."""


@dataclass(frozen=True, slots=True)
class Node:
    """Represents one use of a module in a graph."""

    label: str
    """Identifies the node in the graph. Inside a nested workflow it has the form `outer/inner`."""
    signature: Signature
    feeds: tuple[Feed, ...]
    """Holds one feed for each input of the signature."""
    scope: Scope = ()
    """Names the stream for whose every item the node is called. The scope of each plain input is a prefix of it.

    It is always empty for a module with an iterator input.
    """
    values: Mapping[int, Any] = field(default_factory=dict, hash=False)
    """Holds the fixed values in their JSON form, by input. One counts when no channel to its port has a value."""
    uploaded: bool = field(default=False, compare=False)
    """Says that an upload names the module, rather than a shared workflow that the upload nests."""


@dataclass(frozen=True, slots=True)
class Graph:
    """Represents a linked workflow, with all nested workflows expanded into nodes."""

    name: str
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    nodes: tuple[Node, ...]
    """Lists each node after those that feed it, except through delayed channels."""
    results: tuple[Feed, ...]
    """Holds one feed for each output."""
    summary: str = ""
    continuous: bool = False
    """Is true if the description says `Execution: Continuous`."""
    on_degraded: OnDegraded | None = None
    unfed: tuple[str, ...] = field(default=(), compare=False)
    """Names the required inputs of nested modules that nothing feeds. Those modules are left out."""
    overruled: tuple[str, ...] = field(default=(), compare=False)
    """Names the nested workflows whose own rules for continuous mode do not apply."""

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
