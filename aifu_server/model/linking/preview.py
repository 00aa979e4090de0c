"""Links a standard description without its modules. The graph can be drawn, but cannot run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from aifu_server.model.descriptions.description import Description, End
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.graph import Graph, Port, Signature
from aifu_server.model.linking.linker import link


@dataclass(frozen=True)
class _StubLibrary:
    signatures: dict[str, Signature]

    def find(self, name: str, within: Description) -> Signature | None:
        return self.signatures.get(name)

    def names(self, within: Description) -> Iterable[str]:
        return self.signatures


def preview(description: Description) -> Graph:
    """Links against stub modules that have the ports which the channels name. Raises `Refused` for a faulty file."""
    if description.declares_module:
        name = description.identities[0]
        return link(description, _StubLibrary({name: Signature(name, description.inputs, description.outputs)}))
    inputs: list[dict[str, Port]] = [{} for _ in description.parts]
    outputs: list[dict[str, Port]] = [{} for _ in description.parts]

    def named(end: End, ports: list[dict[str, Port]]) -> End:
        if end.part < 0:
            return end
        name = end.port or f"{end.type}:{end.number}"
        # Inputs are optional, so that any cycle can close.
        ports[end.part][name] = Port(name, UNTYPED, optional=ports is inputs)
        return replace(end, port=name)

    channels = tuple(
        replace(channel, source=named(channel.source, outputs), target=named(channel.target, inputs))
        for channel in description.channels
    )
    # Two uses of one module may name different ports, so each use gets a signature of its own.
    signatures = {
        str(index): Signature(part.identities[0], tuple(inputs[index].values()), tuple(outputs[index].values()))
        for index, part in enumerate(description.parts)
    }
    parts = tuple(replace(part, identities=(str(index),)) for index, part in enumerate(description.parts))
    return link(replace(description, parts=parts, channels=channels, values=()), _StubLibrary(signatures))
