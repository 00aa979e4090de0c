"""Implements `aifu backup`, which copies a home's stored state into one file."""

import argparse
from pathlib import Path

from aifu_server.cli import add_home, exit_on_sigterm
from aifu_server.db.sqlite.backup import back_up
from aifu_server.model.errors import Misconfigured
from aifu_server.settings import state_settings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", type=Path, help="the tar file to write (compressed if it ends in .gz)")
    add_home(parser)


def run(arguments: argparse.Namespace) -> int:
    if state_settings(arguments.home.settings_file).url is not None:
        raise Misconfigured(
            "This home's state is in PostgreSQL. Back that up with `pg_dump --schema=aifu`, "
            "and keep `[state] secret` with it."
        )
    target = arguments.file.expanduser()
    exit_on_sigterm()  # so that the draft is deleted
    back_up(arguments.home.root, target)
    print(f"Wrote {target} ({target.stat().st_size:,} bytes). It holds secrets. To restore, unpack it in a home.")
    return 0
