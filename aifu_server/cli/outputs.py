"""Presents a workflow's outputs on the command line: it prints text, and saves bytes to files."""

import argparse
import json
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

from aifu_server.cli.lines import one_line
from aifu_server.model.codec import Encoding, unsendable, write_value
from aifu_server.model.datatypes.tensors import tensor
from aifu_server.model.errors import Malformed
from aifu_server.model.forms import is_nested_vector, item_port
from aifu_server.model.graph import Port
from aifu_server.model.text import escape_controls
from aifu_server.service.media import suffix_of


def add_outputs(parser: argparse.ArgumentParser) -> None:
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="print one JSON object, with bytes in base64")
    forms.add_argument(
        "--output",
        metavar="PATH",
        help="where binary outputs go: a folder, a file, or - for standard output (default: the current folder)",
    )


@contextmanager
def own_stdout() -> Iterator[BinaryIO]:
    """Yields the real standard output, and meanwhile sends what modules and workers print to standard error."""
    sys.stdout.flush()
    with os.fdopen(os.dup(1), "wb", buffering=0) as real:
        os.dup2(2, 1)
        try:
            with redirect_stdout(sys.stderr), open(real.fileno(), "wb", closefd=False) as buffered:
                yield buffered
        finally:
            os.dup2(real.fileno(), 1)


def say(out: BinaryIO, text: str) -> None:
    out.write((escape_controls(text) if out.isatty() else text).encode("utf-8", "replace") + b"\n")
    out.flush()


def warn(line: str) -> None:
    print(one_line(line), file=sys.stderr)


def as_json(ports: Sequence[Port], outputs: Mapping[str, Any]) -> dict[str, Any]:
    return {
        port.name: [_json(port, item) for item in value] if port.stream else _json(port, value)
        for port in ports
        if (value := outputs.get(port.name)) is not None
    }


def _json(port: Port, value: Any) -> Any:
    try:
        return port.type.to_json(tensor(value) if is_nested_vector(port, value) else value)
    except Malformed as error:
        raise unsendable(port, error) from None


def _is_file(port: Port, asked: bool) -> bool:
    """Returns True for bytes. If the user has named a place for files, tensors and lists of either go there too."""
    inner = item_port(port) or port
    return port.type.raw == "bytes" or (asked and (inner.type.raw == "bytes" or inner.type.is_tensor))


class Printer:
    """Prints or saves output messages. If the workflow has several outputs, each line starts with the port's name."""

    def __init__(self, ports: Sequence[Port], out: BinaryIO, output: str | None) -> None:
        """Raises if `output` cannot be used, before any work is done."""
        self._ports = ports
        self._out = out
        self._piped = output == "-"
        self._path = Path(output or ".").expanduser()
        self._written = False
        self.shown = False
        self._numbers = {port.name: count(1) for port in ports}
        self._saved = {port.name for port in ports if _is_file(port, output is not None)}
        binary = len(self._saved)
        self._one_file = output is not None and not (output.endswith("/") or self._path.is_dir()) and binary == 1
        # A stream's bytes may be joined, but of several arrays in one file NumPy would load only the first.
        several = {port.name for port in ports if item_port(port) or (port.stream and port.type.is_tensor)}
        self._one_file &= self._saved.isdisjoint(several)
        if output is not None and not binary:
            raise Malformed("--output is for binary outputs, and this workflow has none. Save text with > FILE.")
        if self._piped and (binary > 1 or out.isatty()):
            raise Malformed("--output - takes one binary output, and a pipe or file rather than a terminal.")
        if binary and not self._piped:
            folder = self._path.parent if self._one_file else self._path
            folder.mkdir(parents=True, exist_ok=True)
            if not os.access(folder, os.W_OK):
                raise Malformed(f"Cannot write into {folder.resolve()}. Choose another place with --output.")

    def show_all(self, outputs: Mapping[str, Any]) -> None:
        for port in self._ports:
            if (value := outputs.get(port.name)) is not None:
                for item in value if port.stream else [value]:
                    self.show(port, item)

    def show(self, port: Port, value: Any) -> None:
        self.shown = True
        saved = port.name in self._saved
        if saved and (item := item_port(port)):
            for each in value:
                self.show(item, each)
            return
        value = write_value(port, value, Encoding.RAW) if saved else value
        if saved and self._piped:
            self._out.write(value)
            self._out.flush()
            return
        if saved:
            text = f"saved {len(value):,} bytes to {self._save(port, value)}"
        elif port.type.raw == "text":
            text = value.removesuffix("\n")
        else:
            text = json.dumps(_json(port, value), ensure_ascii=False)
        say(sys.stderr.buffer if self._piped else self._out, f"{port.name}: {text}" if len(self._ports) > 1 else text)

    def _save(self, port: Port, data: bytes) -> Path:
        if self._one_file:
            with self._path.open("ab" if self._written else "wb") as file:
                file.write(data)
            self._written = True
            return self._path
        # The port's name and media type come from a server, so they must not lead out of the folder.
        stem, suffix = (
            re.sub(r"[^\w-]", "_", port.name)[:60],
            ".npy" if port.type.is_tensor else suffix_of(port.media or ""),
        )
        while True:
            number = next(self._numbers[port.name])
            path = self._path / f"{stem}{f'-{number}' if number > 1 else ''}{suffix}"
            try:
                with path.open("xb") as file:
                    file.write(data)
            except FileExistsError:
                continue
            return path
