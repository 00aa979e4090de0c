"""Serves the Responses API, whole or as a stream. Nothing is stored."""

import time
from functools import partial
from itertools import count
from typing import Any

from aiohttp import web

from aifu_server.concurrency.offload import offload
from aifu_server.gateways._fields import Inputs, optional, read_object
from aifu_server.gateways.openai.errors import error_object
from aifu_server.gateways.openai.items import fill_from_items
from aifu_server.gateways.openai.models import model_of
from aifu_server.gateways.openai.replies import Kept, Reply, new_id
from aifu_server.model.errors import AifuError
from aifu_server.model.graph import Port
from aifu_server.service.runs import Run
from aifu_server.web.http.events import event, write_events
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext

_CUT_SHORT = {"length": "max_output_tokens", "content_filter": "content_filter"}


async def respond(ctx: RequestContext) -> web.StreamResponse:
    fields, size = await read_object(ctx)
    workflow = await model_of(ctx, fields)
    reply, inputs = Reply(workflow), Inputs(workflow)
    await offload(size, partial(fill_from_items, inputs, fields, reply.text_port))
    response = _Response(workflow.name, fields, reply)
    if optional(fields, "stream", bool):
        events = _Events(response, reply, Kept(ctx))
        first = events.first()
        async with ctx.service.runs.stream(Run(ctx.caller.id, workflow, inputs.values, events.render)) as stream:
            return await write_events(ctx, stream, events.end, first)
    outputs = await ctx.service.runs.call(Run(ctx.caller.id, workflow, inputs.values, reply.take))
    return json_response(response.finished(*reply.whole(outputs)))


def _text_part(text: str) -> dict[str, Any]:
    return {"type": "output_text", "text": text, "annotations": []}


class _Response:
    """Makes the response object and its items, under ids that do not change."""

    def __init__(self, model: str, fields: dict[str, Any], reply: Reply) -> None:
        self._reply = reply
        self.message_id = new_id("msg_")
        self.begun: dict[str, Any] = {
            "id": new_id("resp_"),
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            "status": "in_progress",
            "output": [],
            "usage": None,
            "error": None,
            "incomplete_details": None,
            "tools": fields.get("tools", []),
            "tool_choice": fields.get("tool_choice", "auto"),
            "parallel_tool_calls": optional(fields, "parallel_tool_calls", bool, True),
        }

    def message(self, status: str, *content: dict[str, Any]) -> dict[str, Any]:
        return {"type": "message", "id": self.message_id, "role": "assistant", "status": status, "content": content}

    def finished(self, text: str, calls: list[dict[str, Any]]) -> dict[str, Any]:
        cut, counts = _CUT_SHORT.get(self._reply.finish_reason), self._reply.usage
        status = "incomplete" if cut else "completed"
        output = [self.message(status, _text_part(text))] if text or not calls else []
        for call in calls:
            item = {"type": "function_call", "id": new_id("fc_"), "call_id": call["id"], "status": "completed"}
            output.append(item | call["function"])
        usage = {
            "input_tokens": counts["prompt_tokens"],
            "output_tokens": counts["completion_tokens"],
            "total_tokens": counts["total_tokens"],
            "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
            "output_tokens_details": {"reasoning_tokens": 0},
        }
        details = {"reason": cut} if cut else None
        return self.begun | {"status": status, "output": output, "usage": usage, "incomplete_details": details}


class _Events:
    """Writes a reply as the events of a stream. Text goes out as it comes, and the calls follow it."""

    def __init__(self, response: _Response, reply: Reply, kept: Kept) -> None:
        self._response = response
        self._reply = reply
        self._kept = kept
        self._numbers = count()
        self._in_text = {"item_id": response.message_id, "output_index": 0, "content_index": 0}

    def first(self) -> bytes:
        return b"".join(self._event(name, response=self._response.begun) for name in ("created", "in_progress"))

    def render(self, port: Port, value: Any) -> bytes:
        piece = self._reply.take(port, value)
        is_text = bool(piece) and isinstance(piece, str)
        self._kept.add(piece)
        opening = self._open_text() if is_text and len(self._kept.texts) == 1 else b""
        return opening + self._event("output_text.delta", **self._in_text, delta=piece, logprobs=[]) if is_text else b""

    def end(self, error: AifuError | None) -> bytes:
        if error is not None:
            return self._failure(error)
        response = self._response.finished("".join(self._kept.texts), self._kept.calls)
        events = []
        for index, item in enumerate(response["output"]):
            events += self._close_text(item) if item["type"] == "message" else self._call(index, item)
            events.append(self._event("output_item.done", output_index=index, item=item))
        return b"".join([*events, self._event(response["status"], response=response)])

    def _open_text(self) -> bytes:
        added = self._event("output_item.added", output_index=0, item=self._response.message("in_progress"))
        return added + self._event("content_part.added", **self._in_text, part=_text_part(""))

    def _close_text(self, item: dict[str, Any]) -> list[bytes]:
        part = item["content"][0]
        return [
            b"" if self._kept.texts else self._open_text(),
            self._event("output_text.done", **self._in_text, text=part["text"], logprobs=[]),
            self._event("content_part.done", **self._in_text, part=part),
        ]

    def _call(self, index: int, item: dict[str, Any]) -> list[bytes]:
        place, arguments = {"item_id": item["id"], "output_index": index}, item["arguments"]
        return [
            self._event(
                "output_item.added", output_index=index, item=item | {"arguments": "", "status": "in_progress"}
            ),
            self._event("function_call_arguments.delta", **place, delta=arguments),
            self._event("function_call_arguments.done", **place, name=item["name"], arguments=arguments),
        ]

    def _failure(self, error: AifuError) -> bytes:
        """Returns the events of a failure. Its fields are at the top, as documented, and under `error`, for clients."""
        told = error_object(error)
        told["code"] = told["code"] or told["type"]
        notice = event(told | {"type": "error", "sequence_number": next(self._numbers), "error": told}, "error")
        cause = {"code": "server_error", "message": error.detail}
        return notice + self._event("failed", response=self._response.begun | {"status": "failed", "error": cause})

    def _event(self, name: str, /, **fields: Any) -> bytes:
        return event({"type": f"response.{name}", "sequence_number": next(self._numbers)} | fields, f"response.{name}")
