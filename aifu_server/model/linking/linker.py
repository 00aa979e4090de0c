"""Links each description once, the innermost first, and gathers the causes of all of them."""

from dataclasses import replace

from aifu_server.model.datatypes import parse_type
from aifu_server.model.descriptions.description import Description
from aifu_server.model.descriptions.limits import Fatal
from aifu_server.model.descriptions.short import UNTYPED
from aifu_server.model.errors import Refused
from aifu_server.model.graph import Graph, Signature
from aifu_server.model.linking.boundary import complete_ports, numbered, with_converters
from aifu_server.model.linking.effort import Effort
from aifu_server.model.linking.flattening import Flattening
from aifu_server.model.linking.ordering import in_order, with_scopes, without_idle
from aifu_server.model.linking.pieces import Piece, alone
from aifu_server.model.linking.survey import Library, Plan, survey
from aifu_server.model.linking.wiring import Wiring
from aifu_server.model.names import quote

_LISTED = 100
_STRING = parse_type("string")


def link(description: Description, library: Library) -> Graph:
    """Raises `Refused`, with every cause at once."""
    plans: dict[Description, Plan] = {}
    pieces: dict[int, Piece | None] = {}  # By the id of a plan or a signature, which `plans` keeps alive.
    effort = Effort()

    def piece(found: Signature | Plan | None) -> Piece | None:
        if isinstance(found, Signature) and id(found) not in pieces:
            pieces[id(found)] = Piece(alone(found), single=True)
        return pieces.get(id(found))

    try:
        for plan in list(survey(description, library, plans, effort)):
            graph = _link_one(plan, [piece(found) for found in plan.found], effort, plan.description is description)
            if not (plan.faults or plan.description.faults or plan.description.obstacles):
                pieces[id(plan)] = Piece(graph, not plan.description.short, plan.description.declares_module)
    except Fatal as error:
        plans[description].faults.add(error.code, error.message)
    if causes := _causes(description, plans):
        subject = f"The workflow {quote(description.name)}" if description.name else "The workflow"
        raise Refused(f"{subject} cannot be used. {' '.join(causes)}", causes=causes)
    return graph


def _link_one(plan: Plan, pieces: list[Piece | None], effort: Effort, outermost: bool) -> Graph:
    description = plan.description
    effort.spend(len(description.inputs) + len(description.outputs) + sum(piece.size for piece in pieces if piece))
    wires = Wiring(plan, pieces, effort).wires()
    flat = Flattening(plan, pieces, wires, effort).flat()
    inputs, outputs = complete_ports(description, wires, flat)
    if outermost and description.short:
        # What no module has given a type carries text. Further in, it stays open to the workflow around it.
        inputs, outputs = (
            numbered([replace(port, type=_STRING) if port.type is UNTYPED else port for port in ports])
            for ports in (inputs, outputs)
        )
    for port in (*inputs, *outputs) if outermost else ():
        # An export repeats these for each port, however briefly the description referred to them.
        effort.spend_on_text(len(port.type.text) + len(str(port.schema)))
    if all(pieces) and not plan.faults and not description.faults:
        flat = without_idle(flat)
        if outermost and not any(flat.results) and not any(any(node.feeds) for node in flat.nodes):
            plan.faults.add("no-channels", "No channel could ever carry a value. Feed the nested workflows' inputs.")
    flat = in_order(flat, plan.faults)
    nodes = with_scopes(flat, plan.faults)
    graph = Graph(
        description.name, inputs, outputs, nodes, tuple(flat.results), description.summary, description.continuous
    )
    streams = [any(map(graph.scope_of, feed)) for feed in graph.results]
    outputs = tuple(replace(port, stream=stream) for port, stream in zip(outputs, streams, strict=True))
    return with_converters(replace(graph, outputs=outputs), plan, flat.places, effort)


def _causes(top: Description, plans: dict[Description, Plan]) -> list[str]:
    causes = [
        str(fault) if description is top else f"In the workflow {quote(description.name)}: {fault}"
        for description, plan in plans.items()
        for fault in (*description.faults, *description.obstacles, *plan.faults.all())
    ]
    causes = list(dict.fromkeys(causes))
    return causes if len(causes) <= _LISTED else [*causes[:_LISTED], f"And {len(causes) - _LISTED:,} more."]
