"""What a description says, whichever shape it was written in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from aifu_server.model.datatypes import DataType
from aifu_server.model.descriptions.faults import Fault, LineFinder
from aifu_server.model.graph import Port

OWN_IMPLEMENTER = "aifu"
"""The `ImplementerID` of what this server exports."""

UNRESOLVED = -2


@dataclass(frozen=True, slots=True)
class Part:
    """One use of a module or of another workflow."""

    name: str
    identities: tuple[str, ...]
    """The names to look for in the store, best first."""
    place: str
    number: int = 1
    prefers_module: bool = False
    """It means the module, even where a workflow of the same name hides it."""

    @property
    def label(self) -> str:
        return self.name if self.number == 1 else f"{self.name}#{self.number}"


@dataclass(frozen=True, slots=True)
class End:
    part: int
    """An index into the parts, `BOUNDARY`, or `UNRESOLVED` if a fault says why it is neither."""
    place: str
    port: str = ""
    """At the boundary, the exact name of the port that it resolved to."""
    type: DataType | None = None
    number: int = 1


@dataclass(frozen=True, slots=True)
class Channel:
    source: End
    target: End
    place: str
    delayed: bool = False
    via: tuple[DataType, ...] = ()


@dataclass(frozen=True, eq=False)
class Description:
    name: str = ""
    summary: str = ""
    identities: tuple[str, ...] = ()
    """What a standard file calls itself, best first: its identity, that without the instance marks, its `Header`."""
    short: bool = False
    """In the short form the ports have only names, and linking finds out the rest."""
    inputs: tuple[Port, ...] = ()
    outputs: tuple[Port, ...] = ()
    parts: tuple[Part, ...] = ()
    channels: tuple[Channel, ...] = ()
    labels: Mapping[str, DataType] = field(default_factory=dict)
    """The types of the words that channels may use in place of a port's name."""
    continuous: bool = False
    faults: tuple[Fault, ...] = ()
    obstacles: tuple[Fault, ...] = ()
    """Those of the warnings that leave the file valid and yet keep it from being linked."""
    warnings: tuple[Fault, ...] = ()
    line_of: LineFinder = field(default=lambda place: None, repr=False)

    @property
    def declares_module(self) -> bool:
        """It only declares the ports of the module of its identity."""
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
