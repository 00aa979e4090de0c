"""Defines the parsed form of a description, which is the same for every file format."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from aifu_server.model.datatypes import DataType
from aifu_server.model.descriptions.faults import Fault, LineFinder
from aifu_server.model.graph import OnDegraded, Port

OWN_IMPLEMENTER = "aifu"
"""Is the `ImplementerID` of what this server exports."""

UNRESOLVED = -2


@dataclass(frozen=True, slots=True)
class Part:
    """Represents one use of a module or of another workflow."""

    name: str
    identities: tuple[str, ...]
    """Lists the names to look for in the store, best first."""
    place: str
    number: int = 1
    prefers_module: bool = False
    """Says that the name means the module, even if a workflow has the same name."""

    @property
    def label(self) -> str:
        return self.name if self.number == 1 else f"{self.name}#{self.number}"


@dataclass(frozen=True, slots=True)
class End:
    """Names the port at one end of a channel, as the file wrote it."""

    part: int
    """Is an index into the parts, or `BOUNDARY`, or `UNRESOLVED` if a fault was reported for this end."""
    place: str
    port: str = ""
    """Names the port. At the boundary, it is the exact name of the workflow's port."""
    type: DataType | None = None
    number: int = 1


@dataclass(frozen=True, slots=True)
class Channel:
    """Connects two ends. Here and elsewhere, `place` is a path in the file such as `Topology[3]`."""

    source: End
    target: End
    place: str
    delayed: bool = False
    via: tuple[DataType, ...] = ()
    group: int | None = None
    """Numbers the group of the target's inputs that it feeds, if its label or its type names one."""


@dataclass(frozen=True, slots=True)
class Value:
    """Holds the fixed value of one part's input, in the port's JSON form."""

    target: End
    json: Any


@dataclass(frozen=True, eq=False)
class Description:
    """Holds what one file says about a workflow, with the faults and warnings found in reading it."""

    name: str = ""
    summary: str = ""
    identities: tuple[str, ...] = ()
    """Lists a standard file's names, best first: its identifier, that without its instance marks, and its `Header`."""
    short: bool = False
    """Is true for the short form, whose ports have only names until linking infers the rest."""
    inputs: tuple[Port, ...] = ()
    outputs: tuple[Port, ...] = ()
    parts: tuple[Part, ...] = ()
    channels: tuple[Channel, ...] = ()
    values: tuple[Value, ...] = ()
    uploaded: bool = False
    labels: Mapping[str, DataType] = field(default_factory=dict)
    """Maps each label that a channel may use in place of a port's name to its type."""
    continuous: bool = False
    on_degraded: OnDegraded | None = None
    faults: tuple[Fault, ...] = ()
    link_faults: tuple[Fault, ...] = ()
    """Lists the warnings that leave the file valid, but prevent linking it."""
    warnings: tuple[Fault, ...] = ()
    line_of: LineFinder = field(default=lambda place: None, repr=False)

    @property
    def declares_module(self) -> bool:
        """Returns whether the file only declares the ports of one module, and has no parts or channels."""
        return bool(self.identities) and not self.parts and not self.channels

    def renamed(self, name: str) -> "Description":
        return replace(self, name=name)

    def report(self) -> dict[str, Any]:
        return {
            "valid": not self.faults,
            "name": self.name,
            "inputs": [port.name for port in self.inputs],
            "outputs": [port.name for port in self.outputs],
            "modules": [part.name for part in self.parts],
            "channels": len(self.channels),
            "defects": sorted({fault.code for fault in self.faults}),
            "warnings": [str(warning) for warning in self.warnings],
        }
