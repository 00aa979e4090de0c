"""Implements `aifu graph`, which draws a workflow."""

import argparse
import sys
from pathlib import Path

from aifu_server.cli import add_home
from aifu_server.cli.check import load_catalogue, read_file
from aifu_server.home import Home
from aifu_server.model.drawing import mermaid, svg
from aifu_server.model.errors import Refused
from aifu_server.model.graph import Graph
from aifu_server.model.linking import preview

_FORMATS = {"mermaid": mermaid, "svg": svg}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("workflow", metavar="WORKFLOW_OR_FILE", help="a workflow or module of the home, or a file")
    parser.add_argument("--format", choices=_FORMATS, help="default: svg if the output ends in .svg, else mermaid")
    parser.add_argument("--output", metavar="FILE", type=Path, help="where to write it (default: standard output)")
    add_home(parser)


def run(arguments: argparse.Namespace) -> int:
    output: Path | None = arguments.output
    chosen = arguments.format or ("svg" if output and output.suffix.lower() == ".svg" else "mermaid")
    picture = _FORMATS[chosen](_graph(arguments.workflow, arguments.home)).encode()
    if output:
        output.write_bytes(picture)
    else:
        sys.stdout.buffer.write(picture)
    return 0


def _graph(word: str, home: Home) -> Graph:
    path = Path(word)
    if not path.is_file() and path.suffix.lower() not in (".json", ".toml"):
        return load_catalogue(home).shared(word).graph
    description = read_file(path)
    try:
        return load_catalogue(home).link(description).graph
    except Refused:
        if description.short:
            raise
    graph = preview(description)
    print("aifu: It does not link with this home's store, so it is drawn from the file alone.", file=sys.stderr)
    return graph
