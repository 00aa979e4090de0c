"""Reads a workflow's inputs from the command line, as `port=value` and `port=@file`."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from aifu_server.client.ports import Ports
from aifu_server.model.datatypes import read_json
from aifu_server.model.datatypes.layouts import Boolean, Number
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.model.names import quote
from aifu_server.model.text import decode_file


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        metavar="PORT=VALUE",
        nargs="*",
        default=[],
        help="an input: text, a number or JSON, as the port's type needs; @FILE reads a file and @- standard input",
    )


def read_inputs(ports: Ports, words: Sequence[str]) -> dict[str, Any]:
    """Parses `port=value` words, and returns the plain values by port name."""
    given: dict[str, Any] = {}
    if sum(word.partition("=")[2] == "@-" for word in words) > 1:
        raise Malformed("Only one input can come from standard input.")
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            names = ", ".join(f"{port.name} ({port.type})" for port in ports.inputs) or "none"
            raise Malformed(f"{quote(word)} names no port. Write PORT=VALUE. The inputs are: {names}.")
        port = ports.input(name)
        if port.name in given:
            raise Malformed(f"Input {quote(port.name)} is given twice.")
        try:
            given[port.name] = _value(port, value)
        except Malformed as error:
            raise Malformed(f"Input {quote(port.name)} ({port.type}): {error.detail}") from None
    return given


def _value(port: Port, word: str) -> Any:
    if not word.startswith("@") or word.startswith("@@"):
        word = word.removeprefix("@")
        return os.fsencode(word) if port.type.raw == "bytes" else _parse(port, word)
    try:
        data = sys.stdin.buffer.read() if word == "@-" else Path(word[1:]).expanduser().read_bytes()
    except (OSError, RuntimeError) as error:
        why = getattr(error, "strerror", "No such user")
        raise Malformed(f"Cannot read {quote(word[1:])}: {why}. To begin a value with @, write @@.") from None
    return data if port.type.raw == "bytes" else _parse(port, decode_file(data))


def _parse(port: Port, text: str) -> Any:
    layout = port.type.layout
    if port.type.raw == "text":
        return text
    if isinstance(layout, Number):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(text)
        raise Malformed(f"{quote(text)} is not a number.")
    if isinstance(layout, Boolean):
        if (word := text.strip().lower()) not in ("true", "false"):
            raise Malformed(f"{quote(text)} is neither true nor false.")
        return word == "true"
    try:
        value = read_json(os.fsencode(text))
    except Malformed as error:
        raise Malformed(f"{error.detail} Put JSON in single quotes, so that the shell leaves it alone.") from None
    return port.from_json(value)
