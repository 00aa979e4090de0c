"""Serves chat completions, whole or as a stream."""

import time
from functools import partial
from typing import Any

from aiohttp import web

from aifu_server.concurrency.offload import offload
from aifu_server.gateways._fields import Inputs, optional, read_object
from aifu_server.gateways.openai.conversation import chat_messages, fill_inputs
from aifu_server.gateways.openai.errors import error_object
from aifu_server.gateways.openai.models import model_of
from aifu_server.gateways.openai.replies import Reply, new_id
from aifu_server.model.errors import AifuError
from aifu_server.model.graph import Port
from aifu_server.service.runs import Run
from aifu_server.web.http.events import event, write_events
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext


async def complete(ctx: RequestContext) -> web.StreamResponse:
    fields, size = await read_object(ctx)
    workflow = await model_of(ctx, fields)
    reply, inputs = Reply(workflow), Inputs(workflow)
    await offload(size, partial(_fill, inputs, fields, reply))
    head = {"id": new_id("chatcmpl-"), "object": "chat.completion", "created": int(time.time()), "model": workflow.name}
    if optional(fields, "stream", bool):
        options = optional(fields, "stream_options", dict, {})
        chunks = _Chunks(head, reply, optional(options, "include_usage", bool, False, "stream_options."))
        async with ctx.service.runs.stream(Run(ctx.caller.id, workflow, inputs.values, chunks.render)) as stream:
            return await write_events(ctx, stream, chunks.end)
    text, calls = reply.whole(await ctx.service.runs.call(Run(ctx.caller.id, workflow, inputs.values, reply.take)))
    message: dict[str, Any] = {"role": "assistant", "content": text}
    if calls:
        message |= {"content": text or None, "tool_calls": calls}
    choice = {"index": 0, "message": message, "finish_reason": reply.finish_reason}
    return json_response(head | {"choices": [choice], "usage": reply.usage})


def _fill(inputs: Inputs, fields: dict[str, Any], reply: Reply) -> None:
    fields["messages"] = chat_messages(fields.get("messages"), "messages")
    fill_inputs(inputs, fields, reply.text_port, {})


class _Chunks:
    """Writes a reply as the events of a chat stream."""

    def __init__(self, head: dict[str, Any], reply: Reply, with_usage: bool) -> None:
        self._head = head | {"object": "chat.completion.chunk"}
        self._reply = reply
        self._with_usage = with_usage
        self._begun = False

    def render(self, port: Port, value: Any) -> bytes:
        first_index = self._reply.call_count
        if not (piece := self._reply.take(port, value)):
            return b""
        if isinstance(piece, str):
            return self._chunk({"content": piece})
        return self._chunk({"tool_calls": [{"index": index} | call for index, call in enumerate(piece, first_index)]})

    def end(self, error: AifuError | None) -> bytes:
        if error is not None:
            return event({"error": error_object(error)})
        events = b"" if self._begun else self._chunk({"content": ""})
        events += self._chunk({}, self._reply.finish_reason)
        if self._with_usage:
            events += event(self._head | {"choices": [], "usage": self._reply.usage})
        return events + b"data: [DONE]\n\n"

    def _chunk(self, delta: dict[str, Any], reason: str | None = None) -> bytes:
        if not self._begun:
            self._begun, delta = True, {"role": "assistant"} | delta
        return event(self._head | {"choices": [{"index": 0, "delta": delta, "finish_reason": reason}]})
