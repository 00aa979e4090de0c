"""Turns a request in the chat form into a workflow's inputs, for chat and for Responses."""

from collections.abc import Callable
from typing import Any

from aifu_server.gateways._fields import Inputs, objects, optional, read_text, required, wrong_field
from aifu_server.model.datatypes.layouts import Array
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.ports import require_inputs

_TEXT_OR_NONE = (str, type(None))


def chat_messages(given: Any, field: str) -> list[dict[str, Any]]:
    """Returns the messages with `system` for `developer`, and one string for content that is all text."""
    messages = []
    for number, message in enumerate(objects(given, field)):
        if type(role := message.get("role")) is not str or role == "developer":
            required(message, "role", str, f"{field}[{number}].")
            message = message | {"role": "system"}
        if not isinstance(content := message.get("content"), _TEXT_OR_NONE):
            place = f"{field}[{number}].content"
            if all(part.get("type") == "text" for part in objects(content, place)):
                message = message | {"content": "\n".join(required(each, "text", str, f"{place}.") for each in content)}
        messages.append(message)
    if not messages:
        raise wrong_field(field, "must have at least one message.")
    return messages


def fill_inputs(
    inputs: Inputs,
    fields: dict[str, Any],
    text: Port | None,
    sent_as: dict[str, str],
    taken: bool = False,
    main: int | None = None,
) -> None:
    """Fills the inputs from `fields`. `sent_as` has the client's own names for them, where those differ.

    `text` is the output that answers, and `taken` says that an input has the whole conversation already.
    `main` is the input for the user's text, if the request names one.
    """
    for newer in ("max_output_tokens", "max_completion_tokens"):
        if newer in fields:
            fields["max_tokens"], sent_as = fields[newer], sent_as | {"max_tokens": newer}
    try:
        _fill(inputs, fields, text, taken, main)
    except Malformed as error:
        if (name := error.extra.get("param")) in sent_as:
            raise Malformed(error.detail.replace(repr(name), repr(sent_as[name]), 1), param=sent_as[name]) from None
        raise


def _fill(inputs: Inputs, fields: dict[str, Any], text: Port | None, taken: bool, main: int | None) -> None:
    if not _CHECKED.isdisjoint(fields):
        _check(inputs, fields, text)
    inputs.fill(fields)
    whole = taken or inputs.takes("messages")
    index = inputs.main("messages", whole) if main is None else main
    if index is not None or not whole:
        said = _last_user_text(fields["messages"], "messages", whole)
        if index is not None:
            inputs.put(index, "messages", said, read_text)
    if main is not None:
        require_inputs(inputs.ports, inputs.values)


def _check(inputs: Inputs, fields: dict[str, Any], text: Port | None) -> None:
    """Refuses what the workflow would get wrong, and puts a lone `stop` into a list for an input that takes one."""
    stop = inputs.find("stop") if type(fields.get("stop")) is str else None
    if stop is not None and isinstance(inputs.ports[stop].type.layout, Array):
        fields["stop"] = [fields["stop"]]
    for name in fields.keys() & _UNLESS_TAKEN.keys():
        demands, what = _UNLESS_TAKEN[name]
        if demands(fields[name]) and not inputs.takes(name):
            raise wrong_field(name, f"asks for {what}, but this workflow has no input of that name. Leave it out.")
    wants_json = optional(fields, "response_format", dict, {}).get("type", "text") != "text"
    if wants_json and text is not None and text.type.raw and not inputs.takes("response_format"):
        raise wrong_field("response_format", "demands JSON, but this workflow gives text and has no such input.")


def _last_user_text(messages: list[dict[str, Any]], field: str, whole: bool) -> str:
    """Returns the last user message's text. Its other parts are refused, unless the workflow gets it `whole` too."""
    for message in reversed(messages):
        if message["role"] == "user":
            content = message.get("content")
            break
    else:
        content = None
    if content is None:
        raise wrong_field(field, "has no message from the user.")
    if isinstance(content, str):
        return content
    if not whole:
        raise wrong_field(field, "has parts other than text, which need a workflow with an input named 'messages'.")
    return "\n".join(required(part, "text", str, f"{field}.") for part in content if part.get("type") == "text")


def _demands_a_call(choice: Any) -> bool:
    if isinstance(choice, dict) and choice.get("type") == "allowed_tools":
        allowed = choice.get("allowed_tools")
        choice = allowed.get("mode") if isinstance(allowed, dict) else choice
    return choice not in ("auto", "none")


_UNLESS_TAKEN: dict[str, tuple[Callable[[Any], bool], str]] = {
    "n": (lambda count: count != 1, "several answers"),
    "logprobs": (bool, "the probabilities of tokens"),
    "top_logprobs": (bool, "the probabilities of tokens"),
    "modalities": (lambda kinds: kinds not in ([], ["text"]), "more than text"),
    "tool_choice": (_demands_a_call, "a call of a tool"),
    "function_call": (_demands_a_call, "a call of a function"),
}
"""To ignore these fields would give a wrong answer. Each has a test of its value, and what that value asks for."""
_CHECKED = frozenset({"stop", "response_format", *_UNLESS_TAKEN})
