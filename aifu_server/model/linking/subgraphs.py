"""Represents both a module and a nested workflow as a graph, so that linking treats them alike."""

from dataclasses import dataclass, replace
from functools import cached_property

from aifu_server.model.graph import BOUNDARY, Graph, Node, Signature, Source
from aifu_server.model.linking.finding import PortNames


def alone(signature: Signature) -> Graph:
    """Returns the graph of a workflow that runs just this module, under the module's name."""
    return Graph(
        signature.name,
        tuple(replace(port, stream=False) for port in signature.inputs),
        tuple(replace(port, stream=signature.generator, optional=False) for port in signature.outputs),
        (Node(signature.name, signature, tuple((Source(BOUNDARY, port),) for port in range(len(signature.inputs)))),),
        tuple((Source(0, port),) for port in range(len(signature.outputs))),
        signature.summary,
    )


@dataclass(frozen=True, eq=False)
class Subgraph:
    """Holds the linked graph of a module or a workflow, for use as a part of another workflow."""

    graph: Graph
    declared: bool = False
    """Is true if a description declared the types of its ports, and false if they were inferred from modules."""
    single: bool = False
    """Is true if it is a single module, whose node then takes just the part's label."""

    @cached_property
    def input_names(self) -> PortNames:
        return PortNames(self.graph.inputs)

    @cached_property
    def output_names(self) -> PortNames:
        return PortNames(self.graph.outputs)

    @cached_property
    def size(self) -> int:
        """Returns how many steps of the budget one copy of it costs."""
        feeds = [*self.graph.results, *(feed for node in self.graph.nodes for feed in node.feeds)]
        return len(self.graph.inputs) + len(self.graph.nodes) + sum(1 + len(feed) for feed in feeds)

    def unfed_inputs(self, fed: set[int]) -> list[int]:
        """Returns the inputs that are not in `fed`, although a module's required input depends on them."""
        lacking = {
            source.port
            for node in self.graph.nodes
            for index, (port, feed) in enumerate(zip(node.signature.inputs, node.feeds, strict=True))
            if not port.optional
            and index not in node.values
            and all(source.node == BOUNDARY and source.port not in fed for source in feed)
            for source in feed
        }
        # A description that calls an input optional accepts that the modules behind it may never run.
        return sorted(index for index in lacking if not (self.declared and self.graph.inputs[index].optional))
