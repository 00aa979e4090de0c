"""Implements `aifu backup`, which copies a home's stored state into one file."""

import argparse
import signal
import sys
from pathlib import Path

from aifu_server.cli import add_home
from aifu_server.db.sqlite.backup import back_up


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the tar file to write (compressed if it ends in .gz)")
    add_home(parser)


def run(arguments: argparse.Namespace) -> int:
    target = arguments.file.expanduser()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the draft is deleted
    back_up(arguments.home.root, target)
    print(f"Wrote {target} ({target.stat().st_size:,} bytes). It holds secrets. To restore, unpack it in a home.")
    return 0
