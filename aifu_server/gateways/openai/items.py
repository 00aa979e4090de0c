"""Translates a request of the Responses API into the chat form, so that one module serves both."""

from typing import Any

from aifu_server.gateways._fields import Inputs, objects, optional, required, wrong_field
from aifu_server.gateways.openai.conversation import chat_messages, fill_inputs
from aifu_server.model.graph import Port
from aifu_server.model.names import quote

_NOT_STORED = "aifu stores no responses. Set `store` to false, and send the whole conversation as `input`."
_SENT_AS = {"messages": "input", "response_format": "text.format"}


def fill_from_items(inputs: Inputs, given: dict[str, Any], text: Port | None) -> None:
    for name in ("previous_response_id", "conversation", "background"):
        if given.get(name):
            raise wrong_field(name, f"cannot be honoured: {_NOT_STORED}")
    fields = given.copy()
    for setting in ("text", "prompt"):  # which are no values for inputs of those names
        fields.pop(setting, None)
    if isinstance(items := fields.pop("input", None), str):
        messages: list[dict[str, Any]] = [{"role": "user", "content": items}]
    else:
        messages = chat_messages(_messages(items, inputs.takes("messages")), "input")
    fields["messages"] = messages
    if instructions := optional(given, "instructions", str):
        messages.insert(0, {"role": "system", "content": instructions})
    if "tools" in given:
        fields["tools"] = [_function(tool, "tools") for tool in objects(given["tools"], "tools")]
    if isinstance(choice := given.get("tool_choice"), dict):
        fields["tool_choice"] = _tool_choice(choice)
    if "text" in given and (form := optional(required(given, "text", dict), "format", dict, within="text.")):
        fields["response_format"] = _nested(form) if form.get("type") == "json_schema" else form
    if (index := inputs.find("input")) is None or inputs.ports[index].type.raw:
        fill_inputs(inputs, fields, text, _SENT_AS, main=index)
    else:
        inputs.put(index, "input", items)
        fill_inputs(inputs, fields, text, _SENT_AS, taken=True)


def _nested(flat: dict[str, Any]) -> dict[str, Any]:
    """Returns `{type: T, T: {…}}` for `{type: T, …}`."""
    return {"type": flat["type"], flat["type"]: {key: value for key, value in flat.items() if key != "type"}}


def _function(tool: dict[str, Any], field: str) -> dict[str, Any]:
    if tool.get("type") != "function":
        raise wrong_field(field, f"may name only functions. aifu has no built-in {quote(str(tool.get('type')))}.")
    return _nested(tool)


def _tool_choice(choice: dict[str, Any]) -> dict[str, Any]:
    if choice.get("type") != "allowed_tools":
        return _function(choice, "tool_choice")
    tools = [_function(tool, "tool_choice") for tool in objects(choice.get("tools"), "tool_choice.tools")]
    return _nested(choice | {"tools": tools})


def _messages(items: Any, needs_history: bool) -> list[dict[str, Any]]:
    messages: list[dict[str, Any]] = []
    for number, item in enumerate(objects(items, "input")):
        place = f"input[{number}]."
        match item.get("type") or ("message" if "role" in item or "id" not in item else "item_reference"):
            case "message":
                role = required(item, "role", str, place)
                messages.append({"role": role, "content": _content(item.get("content"), f"{place}content")})
            case "function_call":
                function = {key: required(item, key, str, place) for key in ("name", "arguments")}
                if not messages or "tool_calls" not in messages[-1]:
                    messages.append({"role": "assistant", "content": None, "tool_calls": []})
                call = {"id": required(item, "call_id", str, place), "type": "function", "function": function}
                messages[-1]["tool_calls"].append(call)
            case "function_call_output":
                call_id, output = required(item, "call_id", str, place), _content(item.get("output"), f"{place}output")
                messages.append({"role": "tool", "tool_call_id": call_id, "content": output})
            case "item_reference" if needs_history:
                raise wrong_field("input", f"has an item_reference, but {_NOT_STORED}")
            case "item_reference" | "reasoning":
                pass
            case kind:
                raise wrong_field("input", f"has an item of the type {quote(str(kind))}, which has no chat form.")
    return messages


def _content(content: Any, field: str) -> Any:
    if isinstance(content, str):
        return content
    return [
        {"type": "text", "text": part.get("text")} if part.get("type") in ("input_text", "output_text") else part
        for part in objects(content, field)
    ]
