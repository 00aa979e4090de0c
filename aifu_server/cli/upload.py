"""Implements `aifu upload`, which adds a workflow to a server, or a new revision of it."""

import argparse
import json
from pathlib import Path
from typing import BinaryIO

from aifu_server.cli import add_json
from aifu_server.cli.outputs import say, warn
from aifu_server.cli.remote import add_server, connect, perform, server_url
from aifu_server.model.descriptions import read_description


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="a description: the standard's JSON or the short form")
    parser.add_argument("--name", help="the workflow's name (default: the description's own, or else the file's)")
    add_json(parser)
    add_server(parser)


def run(arguments: argparse.Namespace) -> int:
    return perform(_upload, arguments)


async def _upload(arguments: argparse.Namespace, out: BinaryIO) -> None:
    path: Path = arguments.file.expanduser()
    name = arguments.name or read_description(path.read_bytes(), file_name=path.name).name or path.stem
    async with connect(arguments, server_url(arguments)) as client:
        answer = await client.upload(name, path)
    if arguments.json:
        say(out, json.dumps({key: value for key, value in answer.items() if key != "controller"}))
        return
    for warning in answer.get("warnings", ()):
        warn(f"{path}: warning: {warning}")
    say(out, f"uploaded {name}" + (f", revision {answer['revision']}" if "revision" in answer else ""))
