"""Serves `infer`: tensors in and tensors out, each as JSON or in binary."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import orjson
from aiohttp import web

from aifu_server.concurrency.memory import SMALL_BYTES
from aifu_server.concurrency.offload import offload
from aifu_server.gateways._fields import Inputs, json_object, objects, optional, required, wrong_field
from aifu_server.gateways.inference import wire
from aifu_server.gateways.inference.metadata import VERSION, model_of
from aifu_server.gateways.inference.ports import Form, forms_of
from aifu_server.gateways.inference.wire import WireTensor
from aifu_server.model.codec import BYTES, unsendable
from aifu_server.model.datatypes.walk import Fault, footprint
from aifu_server.model.errors import Malformed, NotFound, TooLarge
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.model.ports import at_input, place_input, port_named, require_inputs
from aifu_server.service.runs import Run
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.bodies import read_body, reserve_for_json
from aifu_server.web.http.responses import Reply, json_response
from aifu_server.web.http.routing import RequestContext

_JSON_LENGTH = "Inference-Header-Content-Length"
_VALUE_BYTES = 96
"""Estimates the memory of one parsed JSON value. A tensor holds JSON as a string, so only its commas are counted."""
_UNSUPPORTED = {
    "sequence_id": "each request runs on its own",
    "classification": "ask for the scores themselves",
    "shared_memory_region": "send and get tensors in the body",
}
"""To ignore these parameters would give a wrong answer."""

_Wanted = tuple[str, Form, bool]
"""Has an output's name as the client spelt it, its form, and whether to send it in binary."""


@dataclass(slots=True)
class Asked:
    """Holds a request that has been read and checked."""

    values: list[Any]
    outputs: list[_Wanted]
    id: str | None


async def infer(ctx: RequestContext) -> web.StreamResponse:
    workflow = await model_of(ctx)
    body = await read_body(ctx, raw=True)
    head, binary = split_body(body, ctx.request.headers.get(_JSON_LENGTH))
    if len(body) > SMALL_BYTES:
        await _reserve(ctx, forms_of(workflow)[0], body, head)
    most_bytes = ctx.service.settings.limits.message_bytes
    asked = await offload(len(body), partial(read_request, workflow, head, binary, most_bytes))
    outputs = await ctx.service.runs.call(Run(ctx.caller.id, workflow, asked.values, _as_it_is))
    size = sum(map(footprint, outputs.values()))
    head, *data = await offload(size, partial(_write_answer, workflow.name, asked, outputs))
    if not data:
        return json_response(head)
    response = Reply(b"".join((head, *data)), BYTES)
    response.headers[_JSON_LENGTH] = str(len(head))
    return response


async def _reserve(ctx: RequestContext, forms: list[Form], body: bytes, head: bytes) -> None:
    """Waits for the memory that parsing takes: the request's own JSON, and that inside its tensors."""
    await reserve_for_json(ctx, head)
    if any(form.is_json for form in forms):
        await ctx.memory.grow(min(body.count(b",") * _VALUE_BYTES, ctx.service.memory.limit))


def _as_it_is(port: Port, value: Any) -> Any:
    return value


def split_body(body: bytes, json_length: str | None) -> tuple[bytes, bytes | memoryview]:
    """Returns the JSON and the tensors' bytes, given the header that says where they meet."""
    if json_length is None:
        return body, b""
    if not (json_length.isascii() and json_length.isdigit() and len(json_length) < 20) or int(json_length) > len(body):
        raise Malformed(f"The header {_JSON_LENGTH} must be a number of bytes, at most the body's {len(body)}.")
    return body[: int(json_length)], memoryview(body)[int(json_length) :]


def read_request(workflow: Workflow, head: bytes, data: bytes | memoryview, most_bytes: int) -> Asked:
    """Returns the checked request. Raises `Malformed`, or `TooLarge` if a converted tensor would pass `most_bytes`."""
    fields, graph, (inputs, outputs) = json_object(head), workflow.graph, forms_of(workflow)
    values: list[Any] = [None] * len(inputs)
    for index, own in _placed(graph.inputs, objects(fields.get("inputs"), "inputs"), data, values):
        values[index] = _read_input(inputs[index], values[index], own, most_bytes)
    binary = False
    if "parameters" in fields:
        _fill_from_parameters(Inputs(workflow), values, required(fields, "parameters", dict))
        binary = optional(fields["parameters"], "binary_data_output", bool, False, "parameters.")
    wanted = _wanted(outputs, objects(fields["outputs"], "outputs"), binary) if "outputs" in fields else None
    wanted = wanted or [(name, form, binary) for name, form in outputs.items()]
    return Asked(require_inputs(graph.inputs, values), wanted, optional(fields, "id", str))


def _refuse_unsupported(parameters: dict[str, Any], within: str, taken: Callable[[str], bool] | None = None) -> None:
    for name, advice in _UNSUPPORTED.items():
        if parameters.get(name) and not (taken and taken(name)):
            raise wrong_field(within + name, f"is not supported: {advice}.")


def _parameter(described: dict[str, Any], name: str, kind: type, default: Any = None) -> Any:
    """Returns a parameter of an input or an output, and checks its others."""
    if described.get("parameters") is None:
        return default
    within = f"{described['name']}.parameters."
    _refuse_unsupported(parameters := required(described, "parameters", dict, f"{described['name']}."), within)
    return optional(parameters, name, kind, default, within)


def _placed(
    ports: tuple[Port, ...], given: list[dict[str, Any]], binary: bytes | memoryview, values: list[Any]
) -> list[tuple[int, Any]]:
    """Puts each tensor's JSON at its port's place in `values`. Returns those places, each with its bytes or None."""
    placed, end = [], 0
    for described in given:
        name = required(described, "name", str, "inputs[].")
        index = place_input(ports, values, name)
        values[index] = described
        size = _parameter(described, "binary_data_size", int)
        if size is not None and described.get("data") is not None:
            raise Malformed(f"Input {quote(name)} has both `data` and a binary_data_size. Send one.")
        if size is not None and not 0 <= size <= len(binary) - end:
            left = f"{len(binary) - end} bytes are left after the JSON, whose length is the header {_JSON_LENGTH}"
            raise Malformed(f"Input {quote(name)} has a binary_data_size of {size}, but {left}.")
        placed.append((index, None if size is None else binary[end : (end := end + size)]))
    if end != len(binary):
        names = ", ".join(quote(ports[index].name) for index, data in placed if data is not None) or "none"
        raise Malformed(f"The binary_data_size of the inputs ({names}) add up to {end}, but {len(binary)} bytes came.")
    return placed


def _read_input(form: Form, described: dict[str, Any], data: memoryview | None, most_bytes: int) -> Any:
    try:
        datatype, shape = wire.read_head(described)
        if data is None:
            return form.read(wire.from_json(datatype, shape, described.get("data")))
        tensor = wire.from_binary(datatype, shape, data)
        if (target := wire.NUMERIC.get(form.datatype or "")) and math.prod(shape) * target.size > most_bytes:
            raise TooLarge(
                f"As {form.datatype}, input {quote(form.port.name)} is over [limits] message_bytes ({most_bytes})."
            )
        return form.read(tensor)
    except Fault as fault:
        place = f" at element {fault.path}" if fault.path else ""
        raise Malformed(f"Input {quote(form.port.name)} is not valid{place}: {fault.reason}.") from None
    except Malformed as error:
        raise at_input(form.port, error) from None


def _fill_from_parameters(inputs: Inputs, values: list[Any], parameters: dict[str, Any]) -> None:
    _refuse_unsupported(parameters, "parameters.", inputs.takes)
    for name, value in parameters.items():
        if value is not None and (index := inputs.find(name)) is not None and values[index] is None:
            values[index] = inputs.read(index, f"parameters.{name}", value, Port.from_json)


def _wanted(forms: dict[str, Form], given: list[dict[str, Any]], binary: bool) -> list[_Wanted]:
    wanted: dict[Form, _Wanted] = {}
    for described in given:
        name = required(described, "name", str, "outputs[].")
        try:
            form = forms.get(name) or forms[port_named([each.port for each in forms.values()], name, "output").name]
        except NotFound as error:
            raise Malformed(error.detail) from None
        if form in wanted:
            raise Malformed(f"Output {quote(name)} is asked for twice.")
        wanted[form] = name, form, _parameter(described, "binary_data", bool, binary)
    return list(wanted.values())


def _write_answer(model: str, asked: Asked, outputs: dict[str, Any]) -> list[Any]:
    """Returns the answer's JSON, and then the bytes of each binary output."""
    described, binary = [], []
    for name, form, in_binary in asked.outputs:
        if form.port.name not in outputs:
            continue
        tensor = _tensor(form, outputs[form.port.name])
        shape = tensor.shape if tensor.shape or form.any_rank else (1,)
        one: dict[str, Any] = {"name": name, "datatype": tensor.datatype, "shape": shape}
        described.append(one)
        if in_binary:
            binary.append(wire.to_binary(tensor))
            one["parameters"] = {"binary_data_size": len(binary[-1])}
        else:
            one["data"] = _as_json(name, tensor)
    answer = {"model_name": model, "model_version": VERSION, "outputs": described}
    return [orjson.dumps(answer if asked.id is None else answer | {"id": asked.id}), *binary]


def _tensor(form: Form, output: Any) -> WireTensor:
    try:
        return wire.stack([form.write(item) for item in output]) if form.port.stream else form.write(output)
    except Fault as fault:
        raise unsendable(form.port, Malformed(f"It has no tensor: {fault.reason}.")) from None
    except Malformed as error:
        raise unsendable(form.port, error) from None


def _as_json(name: str, tensor: WireTensor) -> Any:
    try:
        return wire.to_json(tensor)
    except Fault as fault:
        advice = 'Ask for it in binary, with the parameter "binary_data": true.'
        raise Malformed(f"Output {quote(name)} has {fault.reason}, which JSON cannot hold. {advice}") from None
