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
from aifu_server.model.datatypes.tensors import MAGIC, read_npy
from aifu_server.model.datatypes.walk import Fault
from aifu_server.model.errors import Malformed
from aifu_server.model.forms import gathered, item_port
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
    """Parses `port=value` words, and returns the plain values by port name. Several words for one port fill a list."""
    given: dict[Port, list[str]] = {}
    if sum(word.partition("=")[2] == "@-" for word in words) > 1:
        raise Malformed("Only one input can come from standard input.")
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            names = ", ".join(f"{port.name} ({port.type})" for port in ports.inputs) or "none"
            raise Malformed(f"{quote(word)} names no port. Write PORT=VALUE. The inputs are: {names}.")
        port = ports.input(name)
        if port in given and item_port(port) is None:
            raise Malformed(f"Input {quote(port.name)} is given twice.")
        given.setdefault(port, []).append(value)
    return {port.name: _values(port, words) for port, words in given.items()}


def _values(port: Port, words: Sequence[str]) -> Any:
    item = item_port(port)
    holds_files = item is not None and (item.type.raw == "bytes" or item.type.is_tensor)
    try:
        if item is None or (len(words) == 1 and not holds_files):
            return _value(port, words[0])
        return gathered(port, words, _value, only_items=port.files and words[0].startswith("@"))
    except Malformed as error:
        raise Malformed(f"Input {quote(port.name)} ({port.type}): {error.detail}") from None


def _value(port: Port, word: str) -> Any:
    if not word.startswith("@") or word.startswith("@@"):
        word = word.removeprefix("@")
        return os.fsencode(word) if port.type.raw == "bytes" else _parse(port, word)
    try:
        if port.type.raw == "bytes" and word != "@-" and (path := Path(word[1:]).expanduser()).is_file():
            return path
        data = sys.stdin.buffer.read() if word == "@-" else Path(word[1:]).expanduser().read_bytes()
    except (OSError, RuntimeError) as error:
        why = getattr(error, "strerror", "No such user")
        raise Malformed(f"Cannot read {quote(word[1:])}: {why}. To begin a value with @, write @@.") from None
    if data.startswith(MAGIC) and port.type.raw is None:
        return _from_npy(port, data)
    return data if port.type.raw == "bytes" else _parse(port, decode_file(data))


def _from_npy(port: Port, data: bytes) -> Any:
    try:
        array = read_npy(data)
        return (
            array if port.type.is_tensor or (port.any_rank and len(array.shape) > 1) else port.from_json(array.tolist())
        )
    except Fault as fault:
        raise fault.malformed("tensor") from None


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
