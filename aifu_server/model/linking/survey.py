"""Finds what every name in a workflow means, all the way down, and counts the modules before any is expanded."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from aifu_server.model.descriptions.description import Channel, Description, End, Part
from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.descriptions.limits import MAX_MODULES, at_most
from aifu_server.model.errors import NotFound
from aifu_server.model.graph import BOUNDARY, Port, Signature
from aifu_server.model.linking.effort import Effort
from aifu_server.model.names import quote


class Library(Protocol):
    """The modules and workflows that a description may use."""

    def find(self, name: str, within: Description) -> Signature | Description | None:
        """What `name` means inside `within`: one workflow is always one object, and its own name means the module.

        It may raise `NotFound` to say why the name cannot be used.
        """

    def names(self, within: Description) -> Iterable[str]: ...


@dataclass(eq=False)
class Plan:
    """One description, however often it is used, with what each of its parts turned out to be."""

    description: Description
    parts: tuple[Part, ...]
    channels: tuple[Channel, ...]
    faults: Faults
    found: list["Signature | Plan | None"] = field(default_factory=list)
    modules: int = 0


def survey(top: Description, library: Library, plans: dict[Description, Plan], effort: Effort) -> Iterator[Plan]:
    """Fills `plans`, and yields each plan after those that it uses."""
    plans[top] = _plan(top)
    unfinished = {top: plans[top]}  # In order, the path from the top: a stack, which needs no recursion.
    while unfinished:
        plan = next(reversed(unfinished.values()))
        if len(plan.found) == len(plan.parts):
            plan.modules = sum(each.modules if isinstance(each, Plan) else 1 for each in plan.found if each)
            at_most(MAX_MODULES, plan.modules, "modules once nested workflows are expanded", "")
            yield unfinished.popitem()[1]
            continue
        effort.spend(1)
        part = plan.parts[len(plan.found)]
        found = _find(part, plan, library)
        if not isinstance(found, Description):
            plan.found.append(found)
        elif found in unfinished:
            message = f"The workflow {quote(found.name)} would contain itself. Remove this use of it."
            plan.faults.add("recursion", message, part.place)
            plan.found.append(None)
        else:
            if found not in plans:
                plans[found] = unfinished[found] = _plan(found)
            plan.found.append(plans[found])


def _plan(description: Description) -> Plan:
    faults = Faults(description.line_of)
    if not description.declares_module:
        return Plan(description, description.parts, description.channels, faults)
    part = Part(description.identities[0], description.identities, "Identifier", prefers_module=True)
    place = "ExternalPorts"

    def end(part: int, port: Port) -> End:
        return End(part, place, port.name, port.type, port.number)

    inward = [Channel(end(BOUNDARY, port), end(0, port), place) for port in description.inputs]
    outward = [Channel(end(0, port), end(BOUNDARY, port), place) for port in description.outputs]
    return Plan(description, (part,), (*inward, *outward), faults)


def _find(part: Part, plan: Plan, library: Library) -> Signature | Description | None:
    reason = ""
    for name in part.identities:
        try:
            found = library.find(name, plan.description)
        except NotFound as error:
            reason = reason or error.detail
            continue
        if isinstance(found, Description) and part.prefers_module:
            return _module_behind(name, found, library) or found
        if found is not None:
            return found
    name = part.identities[0]
    if reason:
        message = f"{quote(name)} cannot be used: {reason}"
    else:
        hint = plan.faults.nearest(name, library.names(plan.description)) if plan.faults.may_suggest else ""
        message = f"There is no module or workflow {quote(name)}. {hint}"
    plan.faults.add("missing-module", message, part.place)
    return None


def _module_behind(name: str, workflow: Description, library: Library) -> Signature | None:
    try:
        found = library.find(name, workflow)
    except NotFound:
        return None
    return found if isinstance(found, Signature) else None
