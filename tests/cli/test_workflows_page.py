"""Runs the examples of docs/workflows.md."""

import re
import shlex
from pathlib import Path

import pytest

from aifu_server.cli import main

PAGE = (Path(__file__).parents[2] / "docs/workflows.md").read_text("utf-8")
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
FILES = {
    "workflows/loud.json" if kind == "json" else text.split()[1]: text
    for kind, text in BLOCKS
    if kind not in ("console", "text")
}
COMMANDS = [each for kind, text in BLOCKS if kind == "console" for each in text.split("$ aifu ")[1:]]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AIFU_HOME", raising=False)
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


@pytest.mark.parametrize("name", [name for name in FILES if name.startswith("workflows/")])
def test_each_workflow_links_with_the_pages_modules(name):
    assert main(["graph", Path(name).stem]) == 0


@pytest.mark.parametrize("example", COMMANDS, ids=lambda example: example.splitlines()[0])
def test_each_command_prints_what_the_page_shows(example, capsys):
    command, _, shown = example.partition("\n")
    assert main(command.split()) == ("not valid" in shown)
    assert capsys.readouterr().out == shown


def test_the_trace_is_as_the_page_shows(capfd):
    command, _, shown = next(text for _, text in BLOCKS if "--trace" in text).partition("\n")
    assert main(shlex.split(command)[2:]) == 0
    out, err = capfd.readouterr()
    assert re.sub(r"[\d,.]+ ms", "0.1 ms", err) + out == shown
