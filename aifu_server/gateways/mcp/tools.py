"""Describes a workflow as a tool, and converts the tool's arguments and its result."""

import base64
from collections.abc import Mapping
from typing import Any, get_args
from urllib.parse import quote

import orjson

from aifu_server.gateways._fields import messages_of
from aifu_server.gateways.mcp.schemas import object_schema
from aifu_server.model.codec import Encoding, media_of, write_value
from aifu_server.model.datatypes.files import File
from aifu_server.model.graph import Graph, Port
from aifu_server.model.ports import inputs_from_json, require_inputs
from aifu_server.scratch import media_for


def _is_content(port: Port) -> bool:
    """Tells whether an output is sent as a block of its own, and not in `structuredContent`."""
    return (port.type.raw == "bytes" and not port.any_rank) or _lists_images(port)


def _lists_images(port: Port) -> bool:
    return port.type.text == "uint8[][]" and any(
        getattr(each, "__module__", "") == "PIL.Image" for each in get_args(port.hint)
    )


def describe(graph: Graph) -> dict[str, Any]:
    tool = {
        "name": graph.name,
        "description": graph.summary.strip() or f"Runs the workflow {graph.name}.",
        "inputSchema": object_schema(graph.inputs, outputs=False),
    }
    structured = [port for port in graph.outputs if not _is_content(port)]
    return tool | ({"outputSchema": object_schema(structured, outputs=True)} if structured else {})


def inputs_of(graph: Graph, arguments: Mapping[str, Any]) -> list[Any]:
    given = {name: value for name, value in arguments.items() if value is not None}
    return require_inputs(graph.inputs, inputs_from_json(graph.inputs, given))


def render(port: Port, value: Any) -> Any:
    """Returns a message's JSON form, or its files, each as bytes with their media type."""
    if not _is_content(port):
        return port.type.to_json(value)
    if not port.type.raw:
        return [(image, "image/png") for image in value]
    by_suffix = media_for(value.suffix) if isinstance(value, File) and not port.media else None
    return [(write_value(port, value, Encoding.RAW), by_suffix or media_of(port))]


def result_of(graph: Graph, outputs: Mapping[str, Any]) -> dict[str, Any]:
    ports, content, structured = [], [], {}
    for port in graph.outputs:
        if _is_content(port):
            content += _blocks(graph, port, outputs)
        else:
            ports.append(port)
            if port.name in outputs:
                structured[port.name] = outputs[port.name]
    if not ports:
        return {"content": content, "isError": False}
    only = structured.get(ports[0].name) if len(ports) == 1 else None
    text = only if isinstance(only, str) else orjson.dumps(structured).decode()
    return {"content": [{"type": "text", "text": text}, *content], "structuredContent": structured, "isError": False}


def _blocks(graph: Graph, port: Port, outputs: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Returns a block for each file of an output. A stream of bytes is one file, unless its items are images."""
    files = [file for message in messages_of(port, outputs) for file in message]
    if len(files) > 1 and not port.files and not files[0][1].startswith("image/"):
        files = [(b"".join(data for data, _ in files), files[0][1])]
    uri, blocks = f"aifu://{quote(graph.name, safe='')}/{quote(port.name, safe='')}", list[dict[str, Any]]()
    for data, media in files:
        text, kind = base64.b64encode(data).decode(), media.partition("/")[0].lower()
        if kind in ("image", "audio"):
            blocks.append({"type": kind, "data": text, "mimeType": media})
        else:
            blocks.append({"type": "resource", "resource": {"uri": uri, "mimeType": media, "blob": text}})
    return blocks
