"""Serves `infer`: tensors in and tensors out, each as JSON or in binary."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import orjson
from aiohttp import web

from aifu_server.concurrency.offload import offload
from aifu_server.gateways._fields import Inputs, json_object, objects, optional, required, wrong_field
from aifu_server.gateways.inference import wire
from aifu_server.gateways.inference.metadata import VERSION, model_of
from aifu_server.gateways.inference.ports import Form
from aifu_server.gateways.inference.wire import WireTensor
from aifu_server.model.codec import BYTES, unsendable
from aifu_server.model.datatypes.walk import Fault, footprint
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.graph import Graph, Port
from aifu_server.model.names import quote
from aifu_server.model.ports import place_input, port_named, require_inputs
from aifu_server.service.runs import Run
from aifu_server.web.http.bodies import read_body, reserve_for_json
from aifu_server.web.http.responses import Reply, json_response
from aifu_server.web.http.routing import RequestContext

_JSON_LENGTH = "Inference-Header-Content-Length"
_UNSUPPORTED = {
    "sequence_id": "each request runs on its own",
    "classification": "ask for the scores themselves",
    "shared_memory_region": "send and get tensors in the body",
}
"""To ignore these parameters would give a wrong answer."""


class _Wanted(NamedTuple):
    """Names an output that is to be sent, as the client spelt it."""

    name: str
    port: Port
    binary: bool


class Asked(NamedTuple):
    """Holds a request that has been read and checked."""

    values: list[Any]
    outputs: list[_Wanted]
    id: str | None


async def infer(ctx: RequestContext) -> web.StreamResponse:
    workflow = await model_of(ctx)
    body = await read_body(ctx, raw=True)
    head, binary = split_body(body, ctx.request.headers.get(_JSON_LENGTH))
    await reserve_for_json(ctx, head)
    asked = await offload(len(body), partial(read_request, workflow.graph, head, binary))
    outputs = await ctx.service.runs.call(Run(ctx.caller.id, workflow, asked.values, lambda port, value: value))
    head, *data = await offload(footprint(outputs), partial(_write_answer, workflow.name, asked, outputs))
    if not data:
        return json_response(head)
    response = Reply(b"".join((head, *data)), BYTES)
    response.headers[_JSON_LENGTH] = str(len(head))
    return response


def split_body(body: bytes, json_length: str | None) -> tuple[bytes, memoryview]:
    """Returns the JSON and the tensors' bytes, given the header that says where they meet."""
    end = len(body)
    if json_length is not None:
        if not (json_length.isascii() and json_length.isdigit() and len(json_length) < 20 and int(json_length) <= end):
            raise Malformed(f"The header {_JSON_LENGTH} must be a number of bytes, at most the body's {end}.")
        end = int(json_length)
    return body[:end], memoryview(body)[end:]


def read_request(graph: Graph, head: bytes, data: memoryview) -> Asked:
    """Raises `Malformed`, and nothing else, for whatever is wrong with a request."""
    fields = json_object(head)
    parameters = optional(fields, "parameters", dict, {})
    values = _read_inputs(graph.inputs, objects(fields.get("inputs"), "inputs"), data)
    if parameters:
        _fill_from_parameters(graph.inputs, values, parameters)
    binary = optional(parameters, "binary_data_output", bool, False, "parameters.")
    outputs = _wanted(graph.outputs, objects(fields.get("outputs", []), "outputs"), binary)
    return Asked(require_inputs(graph.inputs, values), outputs, optional(fields, "id", str))


def _parameters(described: dict[str, Any], within: str) -> dict[str, Any]:
    parameters: dict[str, Any] = optional(described, "parameters", dict, {}, within)
    for name in parameters.keys() & _UNSUPPORTED.keys():
        if parameters[name]:
            raise wrong_field(f"{within}parameters.{name}", f"is not supported: {_UNSUPPORTED[name]}.")
    return parameters


def _read_inputs(ports: Sequence[Port], given: list[dict[str, Any]], binary: memoryview) -> list[Any]:
    values: list[Any] = [None] * len(ports)
    placed, end = [], 0
    for described in given:
        name = required(described, "name", str, "inputs[].")
        index = place_input(ports, values, name)
        values[index] = described
        size = optional(_parameters(described, f"{name}."), "binary_data_size", int, within=f"{name}.parameters.")
        if size is not None and described.get("data") is not None:
            raise Malformed(f"Input {quote(name)} has both `data` and a binary_data_size. Send one.")
        if size is not None and not 0 <= size <= len(binary) - end:
            left = f"{len(binary) - end} bytes are left after the JSON, whose length is the header {_JSON_LENGTH}"
            raise Malformed(f"Input {quote(name)} has a binary_data_size of {size}, but {left}.")
        placed.append((index, None if size is None else binary[end : (end := end + size)]))
    if end != len(binary):
        names = ", ".join(quote(ports[index].name) for index, data in placed if data is not None) or "none"
        raise Malformed(f"The binary_data_size of the inputs ({names}) add up to {end}, but {len(binary)} bytes came.")
    for index, data in placed:
        values[index] = _read_input(ports[index], values[index], data)
    return values


def _read_input(port: Port, described: dict[str, Any], data: memoryview | None) -> Any:
    try:
        datatype, shape = wire.read_head(described)
        if data is None:
            return Form(port).read(wire.from_json(datatype, shape, described.get("data")))
        return Form(port).read(wire.from_binary(datatype, shape, data))
    except Fault as fault:
        place = f" at element {fault.path}" if fault.path else ""
        raise Malformed(f"Input {quote(port.name)} is not valid{place}: {fault.reason}.") from None
    except Malformed as error:
        raise Malformed(f"Input {quote(port.name)}: {error.detail}") from None


def _fill_from_parameters(ports: Sequence[Port], values: list[Any], parameters: dict[str, Any]) -> None:
    inputs = Inputs(ports)
    _parameters({"parameters": {name: each for name, each in parameters.items() if not inputs.takes(name)}}, "")
    for name, value in parameters.items():
        if value is not None and (index := inputs.find(name)) is not None and values[index] is None:
            values[index] = inputs.read(index, f"parameters.{name}", value, Port.from_json)


def _wanted(ports: Sequence[Port], given: list[dict[str, Any]], binary: bool) -> list[_Wanted]:
    wanted: dict[str, _Wanted] = {}
    for described in given:
        name = required(described, "name", str, "outputs[].")
        try:
            port = port_named(ports, name, "output")
        except NotFound as error:
            raise Malformed(error.detail) from None
        if port.name in wanted:
            raise Malformed(f"Output {quote(name)} is asked for twice.")
        own = optional(_parameters(described, f"{name}."), "binary_data", bool, binary, f"{name}.parameters.")
        wanted[port.name] = _Wanted(name, port, own)
    return list(wanted.values()) or [_Wanted(port.name, port, binary) for port in ports]


def _write_answer(model: str, asked: Asked, outputs: dict[str, Any]) -> list[Any]:
    """Returns the answer's JSON, and then the bytes of each binary output."""
    described, binary = [], []
    for name, port, in_binary in asked.outputs:
        if port.name not in outputs:
            continue
        tensor = _tensor(port, outputs[port.name])
        one: dict[str, Any] = {"name": name, "datatype": tensor.datatype, "shape": tensor.shape or (1,)}
        described.append(one)
        if in_binary:
            binary.append(wire.to_binary(tensor))
            one["parameters"] = {"binary_data_size": len(binary[-1])}
        else:
            one["data"] = _as_json(name, tensor)
    answer = {"model_name": model, "model_version": VERSION, "outputs": described}
    return [orjson.dumps(answer if asked.id is None else answer | {"id": asked.id}), *binary]


def _tensor(port: Port, output: Any) -> WireTensor:
    form = Form(port)
    try:
        return wire.stack([form.write(item) for item in output]) if port.stream else form.write(output)
    except Fault as fault:
        raise unsendable(port, Malformed(f"It has no tensor: {fault.reason}.")) from None
    except Malformed as error:
        raise unsendable(port, error) from None


def _as_json(name: str, tensor: WireTensor) -> Any:
    try:
        return wire.to_json(tensor)
    except Fault as fault:
        advice = 'Ask for it in binary, with the parameter "binary_data": true.'
        raise Malformed(f"Output {quote(name)} has {fault.reason}, which JSON cannot hold. {advice}") from None
