"""Links each description once, the innermost first, and collects the faults of all of them."""

from dataclasses import replace

from aifu_server.model.datatypes import parse_type
from aifu_server.model.descriptions.description import Description
from aifu_server.model.descriptions.limits import Fatal
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.errors import Refused
from aifu_server.model.graph import Graph, Signature
from aifu_server.model.linking.annotations import objects_at_ports
from aifu_server.model.linking.boundary import complete_ports, numbered, with_converters
from aifu_server.model.linking.budget import Budget
from aifu_server.model.linking.flattening import Flattening
from aifu_server.model.linking.ordering import in_order, with_scopes, without_unfed
from aifu_server.model.linking.resolve import Library, Resolved, resolve
from aifu_server.model.linking.subgraphs import Subgraph, alone
from aifu_server.model.linking.wiring import Wiring
from aifu_server.model.names import quote

_LISTED = 100
_STRING = parse_type("string")


def link(description: Description, library: Library) -> Graph:
    """Returns the description's graph. Raises `Refused`, which lists every cause at once."""
    resolutions: dict[Description, Resolved] = {}
    subgraphs: dict[int, Subgraph | None] = {}  # Keyed by id(); `resolutions` keeps those objects alive.
    budget = Budget()

    def subgraph(found: Signature | Resolved | None) -> Subgraph | None:
        if isinstance(found, Signature) and id(found) not in subgraphs:
            subgraphs[id(found)] = Subgraph(alone(found), single=True)
        return subgraphs.get(id(found))

    try:
        for resolved in list(resolve(description, library, resolutions, budget)):
            graph = _link_one(
                resolved, [subgraph(found) for found in resolved.found], budget, resolved.description is description
            )
            if not (resolved.faults or resolved.description.faults or resolved.description.link_faults):
                subgraphs[id(resolved)] = Subgraph(
                    graph, not resolved.description.short, resolved.description.declares_module
                )
    except Fatal as error:
        resolutions[description].faults.add(error.code, error.message)
    if causes := _causes(description, resolutions):
        subject = f"The workflow {quote(description.name)}" if description.name else "The workflow"
        unfed = [str(fault) for fault in resolutions[description].faults.all() if fault.code == "unfed-input"]
        raise Refused(
            f"{subject} cannot be used. {' '.join(causes)}", causes=causes, **({"_unfed": unfed} if unfed else {})
        )
    return graph


def _link_one(resolved: Resolved, subgraphs: list[Subgraph | None], budget: Budget, outermost: bool) -> Graph:
    description = resolved.description
    budget.spend(
        len(description.inputs) + len(description.outputs) + sum(subgraph.size for subgraph in subgraphs if subgraph)
    )
    wiring = Wiring(resolved, subgraphs, budget)
    wires, unfed = wiring.wires(), []
    flat = Flattening(resolved, subgraphs, wires, wiring.values, budget).flat()
    inputs, outputs = complete_ports(description, wires, wiring.values, flat)
    if outermost and description.short:
        # A port that is still untyped carries text. In a nested workflow, the enclosing one may yet give it a type.
        inputs, outputs = (
            numbered([replace(port, type=_STRING) if port.type is UNTYPED else port for port in ports])
            for ports in (inputs, outputs)
        )
    for port in (*inputs, *outputs) if outermost else ():
        # An export repeats these for each port, however briefly the description referred to them.
        budget.spend_on_text(len(port.type.text) + len(str(port.schema)))
    if all(subgraphs) and not resolved.faults and not description.faults:
        unfed = [
            f"{node.label}.{port.name}"
            for node in flat.nodes
            for index, port in enumerate(node.signature.inputs)
            if not (port.optional or node.feeds[index] or index in node.values)
        ]
        flat = without_unfed(flat)
        if outermost and not any(flat.results) and not any(any(node.feeds) for node in flat.nodes):
            resolved.faults.add(
                "no-channels", "No channel could ever carry a value. Feed the nested workflows' inputs."
            )
    flat = in_order(flat, resolved.faults)
    nodes = with_scopes(flat, resolved.faults)
    graph = Graph(
        *(description.name, inputs, outputs, nodes, tuple(flat.results), description.summary),
        continuous=description.continuous,
        on_degraded=description.on_degraded,
        overruled=_overruled(subgraphs),
    )
    for cause in objects_at_ports(graph) if outermost else ():
        resolved.faults.add("type-mismatch", cause)
    streams = [any(map(graph.scope_of, feed)) for feed in graph.results]
    outputs = tuple(replace(port, stream=stream) for port, stream in zip(outputs, streams, strict=True))
    return with_converters(replace(graph, outputs=outputs, unfed=tuple(unfed)), resolved, flat.places, budget)


def _overruled(subgraphs: list[Subgraph | None]) -> tuple[str, ...]:
    graphs = [subgraph.graph for subgraph in dict.fromkeys(subgraphs) if subgraph]
    own = [each.name for each in graphs if each.on_degraded or any(port.queue for port in each.inputs)]
    return tuple(dict.fromkeys([*own, *(name for each in graphs for name in each.overruled)]))


def _causes(top: Description, resolutions: dict[Description, Resolved]) -> list[str]:
    causes = [
        str(fault) if description is top else f"In the workflow {quote(description.name)}: {fault}"
        for description, resolved in resolutions.items()
        for fault in (*description.faults, *description.link_faults, *resolved.faults.all())
    ]
    causes = list(dict.fromkeys(causes))
    return causes if len(causes) <= _LISTED else [*causes[:_LISTED], f"And {len(causes) - _LISTED:,} more."]
