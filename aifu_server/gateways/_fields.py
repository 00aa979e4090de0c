"""Gives the fields of a request to the inputs of their names, and finds the output that answers in text.

Each `Malformed` names the field at fault as its `param`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import orjson

from aifu_server.concurrency.offload import offload
from aifu_server.model.codec import decode, file_encoding
from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.layouts import Array, Number
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.linking.finding import PortNames
from aifu_server.model.names import quote
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.routing import RequestContext

T = TypeVar("T")

Read = Callable[[Port, Any], Any]
"""Returns a port's plain value for a field's value, or raises `Malformed`."""


def per_workflow(derive: Callable[[Workflow], T]) -> Callable[[Workflow], T]:
    """Keeps what is derived from a workflow's ports for as long as the workflow exists."""
    kept = WeakKeyDictionary[Workflow, T]()

    def get(workflow: Workflow) -> T:
        if (found := kept.get(workflow)) is None:
            found = kept[workflow] = derive(workflow)
        return found

    return get


def wrong_field(field: str, fault: str) -> Malformed:
    return Malformed(f"{quote(field)} {fault}", param=field)


def json_object(data: bytes) -> dict[str, Any]:
    """Returns the fields of a JSON object, without those that are null."""
    fields = read_json(data)
    if not isinstance(fields, dict):
        raise Malformed("The body must be a JSON object.")
    return {name: value for name, value in fields.items() if value is not None} if None in fields.values() else fields


async def read_object(ctx: RequestContext) -> tuple[dict[str, Any], int]:
    """Returns the body's fields and its size. It ignores Content-Type, which clients leave out or get wrong."""
    body = await read_body(ctx)
    return await offload(len(body), partial(json_object, body)), len(body)


_KINDS = {bool: "true or false", str: "a string", list: "a list", dict: "an object", int: "an integer"}


def optional(fields: Mapping[str, Any], name: str, kind: type, default: Any = None, within: str = "") -> Any:
    """Returns a field that must be of one JSON type if it is there. `within` is the path to `fields`."""
    value = fields.get(name)
    return default if value is None else required(fields, name, kind, within)


def required(fields: Mapping[str, Any], name: str, kind: type, within: str = "") -> Any:
    if type(value := fields.get(name)) is not kind:
        raise wrong_field(within + name, f"must be {_KINDS[kind]}.")
    return value


def objects(items: Any, field: str) -> list[dict[str, Any]]:
    """Returns a field that must be a list of objects."""
    if type(items) is not list or not {dict}.issuperset(map(type, items)):
        raise wrong_field(field, "must be a list of objects.")
    return items


@per_workflow
def _finder(workflow: Workflow) -> Callable[[str], int | None]:
    """Returns the function that finds an input by name. It remembers the usual fields, for which most find none."""
    find = PortNames(workflow.graph.inputs).find
    remembered = lru_cache(64)(find)
    return lambda name: remembered(name) if len(name) < 64 else find(name)


class Inputs:
    """Collects one plain value for each input of a workflow."""

    __slots__ = ("find", "ports", "values")

    def __init__(self, workflow: Workflow) -> None:
        self.ports = workflow.graph.inputs
        self.values: list[Any] = [None] * len(self.ports)
        self.find = _finder(workflow)

    def takes(self, name: str) -> bool:
        return self.find(name) is not None

    def put(self, index: int, field: str, value: Any, read: Read = Port.from_json) -> None:
        if self.values[index] is not None:
            raise wrong_field(field, f"fills the input {quote(self.ports[index].name)} a second time.")
        self.values[index] = self.read(index, field, value, read)

    def read(self, index: int, field: str, value: Any, read: Read) -> Any:
        try:
            return read(self.ports[index], value)
        except Malformed as error:
            raise wrong_field(field, f"does not fit the input {quote(self.ports[index].name)}. {error}") from None

    def fill(self, fields: Mapping[str, Any], read: Read = Port.from_json) -> None:
        """Gives each field to the input of its name, and ignores those that have none."""
        for field, value in fields.items():
            if value is not None and (index := self.find(field)) is not None:
                self.put(index, field, value, read)

    def main(self, field: str, taken: bool = False, kind: str = "text") -> int | None:
        """Returns the one required input that is still empty, which is to get the request's main value.

        If no input is required, and none has `taken` that value by its name, the only empty one of its `kind` will do.
        """
        if len(self.ports) == 1 and not (taken and self.ports[0].optional):
            return 0 if self.values[0] is None else None
        empty = [index for index, value in enumerate(self.values) if value is None]
        if taken or not all(port.optional for port in self.ports):
            found, which = [index for index in empty if not self.ports[index].optional], "are required"
        else:
            found, which = [index for index in empty if self.ports[index].type.raw == kind], f"take {kind}"
        if len(found) > 1:
            names = ", ".join(quote(self.ports[index].name) for index in found)
            raise wrong_field(field, f"fills one input, but these {which}: {names}. Send the others by name.")
        return found[0] if found else None


def read_text(port: Port, text: str) -> Any:
    """Reads a request's main text: as it is for a port that takes text or bytes, and as JSON for any other."""
    open_json = port.type.is_json and not {"type", "$ref"} & (port.schema or {}).keys()
    if port.type.raw == "text" or open_json:
        return text
    return decode(port, text.encode(), file_encoding(port))


def text_output(ports: Sequence[Port]) -> Port | None:
    """Returns the first string output, or else the first that reads well as JSON, which bytes and vectors do not."""
    for port in ports:
        if port.type.raw == "text":
            return port
    return next((port for port in ports if not (port.type.raw or is_vector(port))), None)


def is_vector(port: Port) -> bool:
    layout = port.type.layout
    return port.type.is_tensor or (isinstance(layout, Array) and isinstance(layout.item, Number) and not port.type.raw)


def as_text(port: Port, value: Any) -> str:
    """Returns one message of a `text_output`."""
    form = port.type.to_json(value)
    return form if port.type.raw == "text" else orjson.dumps(form).decode()


def messages_of(port: Port | None, outputs: Mapping[str, Any]) -> list[Any]:
    """Returns a port's messages from the outputs of a whole run: none if it was skipped, and several for a stream."""
    if port is None or port.name not in outputs:
        return []
    return list(outputs[port.name]) if port.stream else [outputs[port.name]]
