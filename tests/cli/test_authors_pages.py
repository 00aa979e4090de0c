"""Runs the examples of docs/modules.md and docs/commands.md, and holds the latter to the real parsers."""

import argparse
import importlib
import logging
import re
import shlex
from pathlib import Path

import pytest

from aifu_server.cli import COMMANDS, main

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AIFU_HOME", raising=False)
    monkeypatch.setattr(logging.root, "handlers", [])


def unpack(page):
    """Writes the page's files, and gives its commands with what they print."""
    commands = []
    for kind, text in re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.MULTILINE | re.DOTALL):
        if kind == "console":
            commands += [example.split("\n", 1) for example in text.split("$ aifu ")[1:]]
        else:
            file = Path(text.split()[1])
            file.parent.mkdir(exist_ok=True)
            file.write_text(text)
    return commands


@pytest.mark.parametrize("page", ["modules.md", "commands.md"])
def test_each_command_prints_what_the_page_shows(page, capfd):
    commands = unpack(page)
    assert commands
    for command, shown in commands:
        assert (main(shlex.split(command)), *capfd.readouterr()) == (0, shown, "")


def parsers(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from action.choices.values()


@pytest.mark.parametrize("name", COMMANDS)
def test_the_page_has_each_command_with_just_its_flags(name):
    command = argparse.ArgumentParser(prog=f"aifu {name}")
    importlib.import_module(f"aifu_server.cli.{name}").configure(command)
    section = (DOCS / "commands.md").read_text("utf-8").split("## aifu " + name)[1].partition("\n## ")[0]
    flags = {flag for each in parsers(command) for action in each._actions for flag in action.option_strings}
    assert set(re.findall(r"`(--[\w-]+)", section)) == flags - {"-h", "--help", "--home"}
    assert [each.prog for each in list(parsers(command))[1:] if f"`{each.prog}" not in section] == []
