"""Reads a workflow's outputs as a model's reply: its text, its calls of tools, its usage and why it ended."""

import random
from typing import Any

import orjson

from aifu_server.gateways._fields import as_text, messages_of, per_workflow, text_output
from aifu_server.gateways.openai.models import unfit
from aifu_server.model.datatypes import footprint
from aifu_server.model.errors import Malformed, TooLarge
from aifu_server.model.graph import Port
from aifu_server.model.names import fold
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.routing import RequestContext

_REASONS = ("stop", "length", "tool_calls", "content_filter")
NOT_TEXT = ("usage", "finishreason", "toolcalls")

_random = random.Random()
"""Ids guard nothing, so they need no system call. A module that seeds `random` does not affect this one."""


def new_id(prefix: str) -> str:
    return prefix + _random.randbytes(12).hex()


def read_usage(port: Port, value: Any) -> dict[str, int]:
    usage = port.type.to_json(value)
    if isinstance(usage, dict):
        counts = {name: usage.get(name) or 0 for name in ("prompt_tokens", "completion_tokens")}
        if all(type(count) is int and 0 <= count < 2**48 for count in counts.values()):
            return counts | {"total_tokens": sum(counts.values())}
    raise Malformed("It must be an object with the integers prompt_tokens and completion_tokens.")


def _read_call(call: Any) -> dict[str, Any]:
    function = call.get("function") if isinstance(call, dict) else None
    if not isinstance(function, dict) or not isinstance(function.get("name"), str):
        raise Malformed('It must be a list of {"function": {"name": …, "arguments": …}}.')
    arguments = function.get("arguments")
    if not isinstance(arguments, str):
        arguments = orjson.dumps({} if arguments is None else arguments).decode()
    identity = str(call.get("id") or new_id("call_"))
    return {"id": identity, "type": "function", "function": {"name": function["name"], "arguments": arguments}}


@per_workflow
def _outputs(workflow: Workflow) -> tuple[Port | None, Port | None, dict[str, str]]:
    """Returns the output for text, the one for calls, and the folded name of each whose name has a meaning."""
    ports = workflow.graph.outputs
    roles = {port.name: role for port in ports if (role := fold(port.name)) in NOT_TEXT}
    calls = next((port for port in ports if roles.get(port.name) == "toolcalls"), None)
    text = text_output([port for port in ports if port.name not in roles or (len(ports) == 1 and calls is None)])
    if text is None and calls is None:
        raise unfit(workflow, "no output that gives text")
    return text, calls, roles


class Reply:
    """Takes each output as it is made. It keeps the last usage and reason, and returns the text and the calls."""

    def __init__(self, workflow: Workflow) -> None:
        self.text_port, self._calls_port, self._roles = _outputs(workflow)
        self.usage = {"prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0}
        self._reason: str | None = None
        self.call_count = 0

    @property
    def finish_reason(self) -> str:
        return self._reason or ("tool_calls" if self.call_count else "stop")

    def take(self, port: Port, value: Any) -> str | list[dict[str, Any]]:
        """Returns a piece of text or a list of calls. Either may be empty."""
        if port is self.text_port:
            return as_text(port, value)
        match self._roles.get(port.name):
            case "usage":
                self.usage = read_usage(port, value)
            case "finishreason":
                if (reason := port.type.to_json(value)) not in _REASONS:
                    raise Malformed(f"It must be one of {', '.join(_REASONS)}.")
                self._reason = reason
            case "toolcalls":
                given = port.type.to_json(value)
                calls = list(map(_read_call, given if isinstance(given, list) else [given]))
                self.call_count += len(calls)
                return calls
        return ""

    def whole(self, outputs: dict[str, Any]) -> tuple[str, list[dict[str, Any]]]:
        """Returns all the text and all the calls, from the outputs of a run that `take` has rendered."""
        calls = [call for each in messages_of(self._calls_port, outputs) for call in each] if self.call_count else []
        return "".join(messages_of(self.text_port, outputs)), calls


class Kept:
    """Keeps the pieces of a stream whose last event repeats them all, up to the limit of a whole answer."""

    def __init__(self, ctx: RequestContext) -> None:
        self.texts: list[str] = []
        self.calls: list[dict[str, Any]] = []
        self._room = ctx.service.settings.limits.queue_bytes

    def add(self, piece: str | list[dict[str, Any]]) -> None:
        if not piece:
            return
        self._room -= footprint(piece)
        if self._room < 0:
            raise TooLarge("The answer outgrew [limits] queue_bytes.")
        if isinstance(piece, str):
            self.texts.append(piece)
        else:
            self.calls += piece
