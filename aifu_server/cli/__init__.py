"""Runs the `aifu` command. Each subcommand is a module here with `configure(parser)` and `run(arguments) -> int`."""

import argparse
import gc
import importlib
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from aifu_server.home import Home
from aifu_server.model.errors import AifuError
from aifu_server.model.text import escape_controls

COMMANDS = {
    "serve": "start the server",
    "demo": "walk through a whole lifecycle against a server of its own",
    "init": "make a working home",
    "run": "run a workflow once",
    "job": "submit jobs to a server, and follow them",
    "upload": "add a workflow to a server, or a new revision of it",
    "check": "find the faults in a description",
    "graph": "draw a workflow",
    "conform": "check any MPAI-AIF server against the standard",
    "user": "add, list, change and remove accounts",
    "token": "print a bearer token for an account",
    "key": "add, list and revoke API keys",
    "backup": "copy the stored state into one file, also while serving",
    "state": "move the stored state into PostgreSQL",
}


def add_home(parser: argparse.ArgumentParser) -> None:
    """Adds the flag `--home`, which gives `arguments.home` as a `Home`."""
    parser.add_argument(
        "--home",
        metavar="DIR",
        type=lambda folder: Home(Path(folder).expanduser().resolve()),
        default=os.environ.get("AIFU_HOME") or ".",
        help="the home folder (default: $AIFU_HOME, or the current folder)",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _add_command(
    commands: "argparse._SubParsersAction[argparse.ArgumentParser]", name: str, summary: str
) -> argparse.ArgumentParser:
    return commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")


def add_actions(
    parser: argparse.ArgumentParser, **actions: tuple[Callable[..., object], str]
) -> dict[str, argparse.ArgumentParser]:
    """Adds a subcommand for each function and summary, which gives `arguments.action`. Returns their parsers."""
    commands = parser.add_subparsers(metavar="ACTION", required=True)
    for name, (action, summary) in actions.items():
        _add_command(commands, name, summary).set_defaults(action=action)
    return commands.choices


def exit_on_sigterm() -> None:
    """Makes SIGTERM unwind the stack, so that clean-up runs. By default it ends the process at once."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    parser = argparse.ArgumentParser(prog="aifu", description="A server for AI workflows.")
    parser.add_argument("--version", action="store_true", help="print the version")
    if words and words[0] == "--version":
        print("aifu", importlib.import_module("importlib.metadata").version("aifu"))
        return 0
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = _add_command(commands, name, summary)
        # Only the chosen command is imported, so that the small ones start quickly.
        if words and words[0] == name:
            gc.disable()  # imports make many objects and no garbage
            module = importlib.import_module(f"{__name__}.{name}")
            gc.enable()
            module.configure(command)
            command.set_defaults(run=module.run)
    arguments, left = parser.parse_known_args(words or ["--help"])
    if left and (not hasattr(arguments, "inputs") or any(word.startswith("-") for word in left)):
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    if left:
        arguments.inputs = [*arguments.inputs, *left]  # argparse leaves over the positionals that follow a flag
    try:
        return int(arguments.run(arguments))
    except AifuError as error:
        message = error.detail
    except BrokenPipeError:  # as after `| head`, which is not an error
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        message = f"{f'{error.filename}: ' if error.filename else ''}{error.strerror or error}"
    except KeyboardInterrupt:
        return 130
    print(escape_controls(f"aifu: {message}"), file=sys.stderr)
    return 1
