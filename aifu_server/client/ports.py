"""Converts Python values to and from the plain values of a workflow's ports."""

import dataclasses
import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar
from uuid import UUID

from aifu_server.client.errors import Invalid
from aifu_server.client.files import as_file
from aifu_server.model.datatypes import documents, jsonform, parse_type, values
from aifu_server.model.datatypes.defaults import with_defaults
from aifu_server.model.datatypes.files import File, MemoryFile
from aifu_server.model.datatypes.layouts import (
    BYTES,
    AnyRank,
    Array,
    Json,
    Layout,
    Number,
    Record,
    String,
    holds_bytes,
)
from aifu_server.model.datatypes.tensors import Tensor, builtin, is_array, tensor
from aifu_server.model.datatypes.walk import Fault, Step, chain, expected
from aifu_server.model.descriptions import read_ports
from aifu_server.model.errors import Malformed
from aifu_server.model.forms import from_parts, is_binary, is_nested_vector, is_vector, item_port
from aifu_server.model.graph import Port
from aifu_server.model.linking import find_port
from aifu_server.model.multipart import FORM_DATA, Part, split
from aifu_server.model.names import quote, suggest

T = TypeVar("T")


class Ports(NamedTuple):
    """Holds a workflow's ports, and converts the inputs and outputs of its exchanges."""

    inputs: Sequence[Port]
    outputs: Sequence[Port]

    @classmethod
    def of(cls, description: dict[str, Any]) -> "Ports":
        try:
            return cls(*read_ports(description))
        except Malformed as error:
            raise Invalid(f"The workflow's description cannot be read. {error.detail}") from None

    @classmethod
    def of_job(cls, job: Mapping[str, Any]) -> "Ports":
        """Returns the ports that a job's answer names, as outputs."""
        ports = job["ports"]
        return cls((), [Port(p["name"], parse_type(p["type"]), stream=p["stream"], media=p["media"]) for p in ports])

    def input(self, name: str) -> Port:
        return _named(self.inputs, name, "input")

    def output(self, name: str) -> Port:
        return _named(self.outputs, name, "output")

    def exchange(
        self, inputs: Mapping[str, Any] | None, named: Mapping[str, Any], whole: bool = True
    ) -> dict[Port, Any]:
        """Checks the inputs of one exchange, and returns their plain values by port. None leaves a port out."""
        if not isinstance(inputs, Mapping | None):
            raise Invalid("Inputs go by the name of their port: as keywords, or in one dict.")
        given: dict[Port, Any] = {}
        for name, value in (*(inputs or {}).items(), *named.items()):
            port = self.input(name)
            if port in given:
                raise Invalid(f"Input {quote(port.name)} is given twice.")
            if value is not None:
                given[port] = to_plain(port, value)
        if missing := [port for port in self.inputs if whole and port not in given and not port.optional]:
            raise Invalid(f"Required input is missing: {', '.join(f'{quote(p.name)} ({p.type})' for p in missing)}.")
        return given

    def covering(self, names: Iterable[str]) -> list[Port]:
        """Returns the outputs, plus a `json` port for each unknown name, which an older version may have had."""
        known = {port.name for port in self.outputs}
        return [*self.outputs, *(Port(name, parse_type("json")) for name in names if name not in known)]

    @property
    def accept(self) -> dict[str, str]:
        """Returns the headers that ask for the outputs in the form that suits them."""
        binary = any(is_binary(port.type.layout) for port in self.outputs)
        return {"Accept": f"{FORM_DATA}, application/json"} if binary else {}

    def results_in(self, body: bytes, content_type: str) -> dict[str, Any]:
        """Converts an exchange's outputs from a multipart body to Python values."""
        parts: dict[str, list[Part]] = {}
        try:
            for part in split(body, content_type):
                parts.setdefault(part[0].name, []).append(part)
        except Malformed as error:
            raise Invalid(f"The server's answer cannot be read. {error.detail}") from None

        def read(port: Port, given: list[Part]) -> Any:
            if item := (item_port(port) if given[0][0].filename is not None else None):
                return [read(item, [part]) for part in given]
            lenient = dataclasses.replace(port, any_rank=is_vector(port.type.layout))
            return to_python(port, on_port(port, partial(from_parts, lenient), given))

        return {
            port.name: [read(port, [part]) for part in given] if port.stream else read(port, given)
            for port in self.covering(parts)
            if (given := parts.get(port.name))
        }

    def message(self, name: str, value: Any) -> Any:
        """Converts one message of an output from JSON to its Python value."""
        stream = any(port.stream for port in self.outputs if port.name == name)
        result = self.results({name: [value] if stream else value})[name]
        return result[0] if stream else result

    def results(self, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Converts an exchange's outputs from JSON to Python values, in the order of the ports."""

        def read(port: Port, value: Any) -> Any:
            if is_nested_vector(port, value):
                return value
            plain = on_port(port, port.type.from_json, value)
            return to_python(port, plain) if is_binary(port.type.layout) else plain

        return {
            port.name: [read(port, item) for item in value] if port.stream else read(port, value)
            for port in self.covering(outputs)
            if (value := outputs.get(port.name)) is not None
        }


def _named(ports: Sequence[Port], name: str, direction: str) -> Port:
    index = find_port(ports, name)
    if index is None:
        raise Invalid(f"There is no {direction} {quote(name)}. {suggest(name, (port.name for port in ports))}")
    return ports[index]


def on_port(port: Port, convert: Callable[[Any], T], value: Any) -> T:
    try:
        return convert(value)
    except (Fault, Malformed) as error:
        detail = (error.malformed(port.type.text) if isinstance(error, Fault) else error).detail
        raise Invalid(f"Port {quote(port.name)}: {detail}", {"port": port.name}) from None


def to_python(port: Port, plain: Any) -> Any:
    """Returns a checked copy of a plain value, in which arrays of numbers are lists and tensors are NumPy's."""
    if isinstance(plain, Tensor) and not port.type.is_tensor:
        return plain.tolist()
    return on_port(port, values.checker(port.type.layout, _as_array), plain)


def _as_array(layout: Layout) -> Step | None:
    if not isinstance(layout, AnyRank):
        return None
    return chain(tensor, Tensor.__array__ if find_spec("numpy") else Tensor.tolist)


def to_plain(port: Port, value: Any) -> Any:
    """Converts a Python value to the port's plain value. Raises `Invalid` if it does not fit."""
    return on_port(port, partial(_plain, port), value)


def _plain(port: Port, value: Any) -> Any:
    layout = port.type.layout
    if is_vector(layout) and (isinstance(value, Tensor) or getattr(value, "ndim", 0) > 1):
        return tensor(value)  # the module may take any rank, and the server knows
    if port.any_rank and isinstance(value, list) and value and isinstance(value[0], list):
        return tensor(value)
    value = _simplified(layout, values.present(value))
    if isinstance(value, File) and port.type.raw == "bytes":
        return value
    if layout == Array(BYTES) and isinstance(value, list) and any(isinstance(item, File) for item in value):
        return [item if isinstance(item, File) else MemoryFile(values.octets(None)(item)) for item in value]
    return values.checker(layout)(with_defaults(layout, port.schema, value, jsonform.reader))


def _simplified(layout: Layout, value: Any) -> Any:
    if isinstance(layout, Json):
        return documents.load(documents.dump(value, _json_part))
    if isinstance(layout, AnyRank) and (isinstance(value, Tensor) or is_array(value)):
        return value
    value = _builtin(as_file(value) if holds_bytes(layout) else value, "python")
    match layout:
        case Array(item) if isinstance(value, list | tuple):
            if isinstance(item, Number) and set(map(type, value)) <= {int, float}:
                return value
            return [_simplified(item, each) for each in value]
        case AnyRank() if isinstance(value, list) and not set(map(type, value)) <= {int, float}:
            return [_simplified(layout, builtin(each)) for each in value]
        case String() if not isinstance(value, str):
            return _as_text(value)
        case Record() if isinstance(value, dict):
            members = dict(layout.members)
            return {key: _simplified(members[key], each) if key in members else each for key, each in value.items()}
    return value


def _builtin(value: Any, mode: str) -> Any:
    """Converts a value's outermost layer to a built-in type. It uses duck typing, so as to import no library."""
    if isinstance(value, type | File):
        return value
    if hasattr(value, "model_dump"):
        documents.refuse_non_finite([value.model_dump()] if mode == "json" else [])  # pydantic would write null
        return value.model_dump(mode=mode, by_alias=True)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if not isinstance(value, memoryview) and (listed := builtin(value)) is not value:
        return listed
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, tuple | set | frozenset | range) else value


def _as_text(value: Any) -> Any:
    """Returns a date or one of its kin in pydantic's JSON form, and any other value as it is."""
    if not isinstance(value, date | time | timedelta | UUID | Decimal):
        return value
    from pydantic_core import to_jsonable_python

    return to_jsonable_python(value)


def _json_part(value: Any) -> Any:
    if (simpler := _as_text(_builtin(value, "json"))) is value:
        raise expected("a JSON value", value)
    return simpler
