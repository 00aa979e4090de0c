"""Resolves the names in a workflow and in its nested workflows, and counts the modules before any is expanded."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from aifu_server.model.descriptions.description import Channel, Description, End, Part
from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.descriptions.limits import MAX_MODULES, at_most
from aifu_server.model.errors import NotFound
from aifu_server.model.graph import BOUNDARY, Port, Signature
from aifu_server.model.linking.budget import Budget
from aifu_server.model.names import quote


class Library(Protocol):
    """Looks up the modules and workflows that a description may use."""

    def find(self, name: str, within: Description) -> Signature | Description | None:
        """Returns what `name` means inside `within`, or None. A workflow's own name means the module of that name.

        It must always return the same object for one workflow. It may raise `NotFound` to say why a name is unusable.
        """

    def names(self, within: Description) -> Iterable[str]: ...


@dataclass(eq=False)
class Resolved:
    """Holds a description and, in `found`, the module or workflow that each of its parts refers to."""

    description: Description
    parts: tuple[Part, ...]
    channels: tuple[Channel, ...]
    faults: Faults
    found: list["Signature | Resolved | None"] = field(default_factory=list)
    modules: int = 0


def resolve(
    top: Description, library: Library, resolutions: dict[Description, Resolved], budget: Budget
) -> Iterator[Resolved]:
    """Adds `top` and all that it uses to `resolutions`, and yields each after those that it uses."""
    resolutions[top] = _new_resolved(top)
    unfinished = {top: resolutions[top]}  # Serves as a stack: the path from `top` to the current workflow.
    while unfinished:
        resolved = next(reversed(unfinished.values()))
        if len(resolved.found) == len(resolved.parts):
            resolved.modules = sum(each.modules if isinstance(each, Resolved) else 1 for each in resolved.found if each)
            at_most(MAX_MODULES, resolved.modules, "modules once nested workflows are expanded", "")
            yield unfinished.popitem()[1]
            continue
        budget.spend(1)
        part = resolved.parts[len(resolved.found)]
        found = _find(part, resolved, library)
        if not isinstance(found, Description):
            resolved.found.append(found)
        elif found in unfinished:
            message = f"The workflow {quote(found.name)} would contain itself. Remove this use of it."
            resolved.faults.add("recursion", message, part.place)
            resolved.found.append(None)
        else:
            if found not in resolutions:
                resolutions[found] = unfinished[found] = _new_resolved(found)
            resolved.found.append(resolutions[found])


def _new_resolved(description: Description) -> Resolved:
    faults = Faults(description.line_of)
    if not description.declares_module:
        return Resolved(description, description.parts, description.channels, faults)
    part = Part(description.identities[0], description.identities, "Identifier", prefers_module=True)
    place = "ExternalPorts"

    def end(part: int, port: Port) -> End:
        return End(part, place, port.name, port.type, port.number)

    inward = [Channel(end(BOUNDARY, port), end(0, port), place) for port in description.inputs]
    outward = [Channel(end(0, port), end(BOUNDARY, port), place) for port in description.outputs]
    return Resolved(description, (part,), (*inward, *outward), faults)


def _find(part: Part, resolved: Resolved, library: Library) -> Signature | Description | None:
    reason = ""
    for name in part.identities:
        try:
            found = library.find(name, resolved.description)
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
        hint = resolved.faults.nearest(name, library.names(resolved.description)) if resolved.faults.may_suggest else ""
        message = f"There is no module or workflow {quote(name)}. {hint}"
    resolved.faults.add("missing-module", message, part.place)
    return None


def _module_behind(name: str, workflow: Description, library: Library) -> Signature | None:
    try:
        found = library.find(name, workflow)
    except NotFound:
        return None
    return found if isinstance(found, Signature) else None
