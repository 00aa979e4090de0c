"""A module and a nested workflow look alike from outside: each is a graph."""

from dataclasses import dataclass, replace
from functools import cached_property

from aifu_server.model.graph import BOUNDARY, Graph, Node, Signature, Source
from aifu_server.model.linking.finding import PortNames


def alone(signature: Signature) -> Graph:
    """A module as a workflow of its own name."""
    return Graph(
        signature.name,
        tuple(replace(port, stream=False) for port in signature.inputs),
        tuple(replace(port, stream=signature.generator, optional=False) for port in signature.outputs),
        (Node(signature.name, signature, tuple((Source(BOUNDARY, port),) for port in range(len(signature.inputs)))),),
        tuple((Source(0, port),) for port in range(len(signature.outputs))),
        signature.summary,
    )


@dataclass(frozen=True, eq=False)
class Piece:
    graph: Graph
    declared: bool = False
    """The types of its ports are a description's, and not just those of the modules behind them."""
    single: bool = False
    """It stands for one module, which therefore needs no label of its own."""

    @cached_property
    def input_names(self) -> PortNames:
        return PortNames(self.graph.inputs)

    @cached_property
    def output_names(self) -> PortNames:
        return PortNames(self.graph.outputs)

    @cached_property
    def size(self) -> int:
        """The work of copying it once."""
        feeds = [*self.graph.results, *(feed for node in self.graph.nodes for feed in node.feeds)]
        return len(self.graph.inputs) + len(self.graph.nodes) + sum(1 + len(feed) for feed in feeds)

    def starved(self, fed: set[int]) -> list[int]:
        """The inputs without which a required input of some module gets nothing."""
        lacking = {
            source.port
            for node in self.graph.nodes
            for port, feed in zip(node.signature.inputs, node.feeds, strict=True)
            if not port.optional and all(source.node == BOUNDARY and source.port not in fed for source in feed)
            for source in feed
        }
        # A description that calls an input optional accepts that the modules behind it may never run.
        return sorted(index for index in lacking if not (self.declared and self.graph.inputs[index].optional))
