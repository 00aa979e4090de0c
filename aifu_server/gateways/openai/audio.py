"""Serves transcriptions and speech. aifu converts no audio."""

from functools import partial
from typing import Any

from aiohttp import hdrs, web

from aifu_server import scratch
from aifu_server.concurrency.offload import offload
from aifu_server.gateways._fields import (
    Inputs,
    as_text,
    messages_of,
    optional,
    read_object,
    read_text,
    required,
    text_output,
    wrong_field,
)
from aifu_server.gateways.openai.errors import error_object
from aifu_server.gateways.openai.models import main_input, model_of, unfit
from aifu_server.gateways.openai.replies import NOT_TEXT, Kept
from aifu_server.model.codec import TEXT, Encoding, as_json, media_of, write_value
from aifu_server.model.datatypes.files import MemoryFile, suffix_in
from aifu_server.model.errors import AifuError, ModuleFailed, UnsupportedMedia
from aifu_server.model.forms import from_parts
from aifu_server.model.graph import Port
from aifu_server.model.multipart import FORM_DATA, Head, Part, split
from aifu_server.model.names import fold, quote
from aifu_server.service.runs import Run
from aifu_server.service.streams import OutputStream
from aifu_server.web.http.bodies import read_body
from aifu_server.web.http.events import event, write_events
from aifu_server.web.http.negotiation import SANDBOX_HEADERS, bare_body, value_response
from aifu_server.web.http.responses import body_response, json_response
from aifu_server.web.http.routing import RequestContext

_MOST_PARTS = 256
_DETAILS: dict[str, Any] = {"language": "", "duration": 0, "segments": []}
"""`verbose_json` adds the outputs of these names, or else these values."""
_NOT_TEXT = (*_DETAILS, *NOT_TEXT)
_FORMATS = {"mpeg": "mp3", "wave": "wav", "vnd.wave": "wav", "ogg": "opus", "l16": "pcm"}
"""Has OpenAI's names for the subtypes of `audio/` that it spells otherwise."""


async def transcribe(ctx: RequestContext) -> web.StreamResponse:
    content_type = ctx.request.headers.get(hdrs.CONTENT_TYPE, "")
    if not content_type.lower().startswith(FORM_DATA):
        raise UnsupportedMedia(f"Send {FORM_DATA}, with the parts `model` and `file`.")
    body = await read_body(ctx)
    parts = await offload(len(body), partial(_parts, body, content_type))
    fields = {name: _text(parts[name]) for name in parts.keys() & {"model", "response_format", "stream"}}
    workflow = await model_of(ctx, fields)
    ports = workflow.graph.outputs
    text = text_output([port for port in ports if len(ports) == 1 or fold(port.name) not in _NOT_TEXT])
    if text is None:
        raise unfit(workflow, "no output that gives text")
    if (form := fields.get("response_format", "json")) not in ("json", "text", "verbose_json"):
        raise wrong_field("response_format", 'must be "json", "text" or "verbose_json".')
    if "file" not in parts:
        raise wrong_field("file", "is missing.")
    inputs, file = Inputs(workflow), parts.pop("file")
    del parts["model"]

    def fill() -> None:
        inputs.fill(parts, _from_parts)
        index = main_input(workflow, inputs, "file", "bytes")
        if inputs.ports[index].type.raw != "bytes":
            raise unfit(workflow, "no input that takes the file's bytes")
        inputs.put(index, "file", file, _from_parts)

    await offload(len(body), fill)
    if fields.get("stream", "").lower() == "true":
        return await _stream_text(ctx, partial(Run, ctx.caller.id, workflow, inputs.values), text)
    details = [port for port in ports if form == "verbose_json" and port is not text and fold(port.name) in _DETAILS]

    def render(port: Port, value: Any) -> Any:
        return as_text(port, value) if port is text else port in details and as_json(port, value)

    outputs = await ctx.service.runs.call(Run(ctx.caller.id, workflow, inputs.values, render))
    said = "".join(messages_of(text, outputs))
    if form == "text":
        return body_response(said.encode(), TEXT)
    answer = {"text": said} | (_DETAILS if form == "verbose_json" else {})
    for port in details:
        if given := messages_of(port, outputs):
            joined = [item for each in given for item in (each if isinstance(each, list) else [each])]
            answer[fold(port.name)] = joined if fold(port.name) == "segments" else given[-1]
    return json_response(answer)


def _parts(body: bytes, content_type: str) -> dict[str, list[tuple[Head, bytes]]]:
    """Returns the parts by name. The clients send a list as several parts named `NAME[]`."""
    parts: dict[str, list[tuple[Head, bytes]]] = {}
    for head, data in split(body, content_type, _MOST_PARTS):
        parts.setdefault(head.name.removesuffix("[]"), []).append((head, data))
    return parts


def _text(parts: list[tuple[Head, bytes]]) -> str:
    return parts[-1][1].decode(errors="replace")


def _from_parts(port: Port, parts: list[tuple[Head, bytes]]) -> Any:
    def as_file(head: Head, data: bytes) -> Part:
        return head, MemoryFile(data, suffix_in(head.filename or "") or scratch.suffix_for(head.content_type))

    return from_parts(port, [as_file(*part) for part in parts] if port.files else parts)


async def _stream_text(ctx: RequestContext, run: "partial[Run]", text: Port) -> web.StreamResponse:
    kept = Kept(ctx)

    def render(port: Port, value: Any) -> bytes:
        kept.add(piece := as_text(port, value) if port is text else "")
        return event({"type": "transcript.text.delta", "delta": piece}) if piece else b""

    def end(error: AifuError | None) -> bytes:
        done = {"type": "transcript.text.done", "text": "".join(kept.texts)}
        return event(done if error is None else {"error": error_object(error)})

    async with ctx.service.runs.stream(run(render)) as stream:
        return await write_events(ctx, stream, end)


async def speak(ctx: RequestContext) -> web.StreamResponse:
    fields, size = await read_object(ctx)
    workflow = await model_of(ctx, fields)
    sound = next((port for port in workflow.graph.outputs if port.type.raw == "bytes"), None)
    if sound is None:
        raise unfit(workflow, "no output that gives bytes")
    inputs, text = Inputs(workflow), required(fields, "input", str)
    if optional(fields, "stream_format", str, "audio") != "audio":
        raise wrong_field("stream_format", 'must be "audio".')
    # Some clients always ask for mp3, so that stands for any format.
    form = optional(fields, "response_format", str, "mp3")
    if form not in ("mp3", _format_of(sound)) and not inputs.takes("response_format"):
        raise wrong_field("response_format", f"cannot be {quote(form)}: this workflow gives {media_of(sound)}.")
    del fields["input"]
    await offload(size, partial(inputs.fill, fields))
    inputs.put(main_input(workflow, inputs, "input"), "input", text, read_text)
    write = write_value if sound.stream else bare_body

    def render(port: Port, value: Any) -> Any:
        return write(port, value, Encoding.RAW) if port is sound else b""

    run = Run(ctx.caller.id, workflow, inputs.values, render)
    if sound.stream:
        async with ctx.service.runs.stream(run) as stream:
            return await _stream_sound(ctx, stream, sound)
    if (body := (await ctx.service.runs.call(run)).get(sound.name)) is None:
        raise ModuleFailed(f"The workflow gave nothing on {quote(sound.name)}.")
    return value_response(sound, body, Encoding.RAW)


def _format_of(port: Port) -> str:
    subtype = media_of(port).partition(";")[0].strip().lower().removeprefix("audio/").removeprefix("x-")
    return _FORMATS.get(subtype, subtype)


async def _stream_sound(ctx: RequestContext, stream: OutputStream, port: Port) -> web.StreamResponse:
    """Sends the headers with the first bytes. A later failure is raised, which cuts the connection."""
    headers = {**ctx.headers, **SANDBOX_HEADERS, hdrs.CONTENT_TYPE: media_of(port), "X-Accel-Buffering": "no"}
    response = web.StreamResponse(headers=headers)
    async for output in stream:
        if output.value:
            await response.prepare(ctx.request)
            await response.write(output.value)
    return response
