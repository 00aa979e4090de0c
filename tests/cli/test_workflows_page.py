"""Runs the examples of docs/workflows.md and docs/metadata.md."""

import re
from pathlib import Path

import pytest
from manual import text_of

from aifu_server.cli import main

PAGE = text_of("docs/workflows.md") + text_of("docs/metadata.md")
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
