"""Runs the examples of docs/python.md."""

from harness import PASSWORD
from manual import blocks, text_of

import aifu_server.client as sdk

PAGE = text_of("docs/python.md")


def test_the_examples_run(server, monkeypatch, capsys):
    monkeypatch.chdir(server.home)
    monkeypatch.setenv("AIFU_PASSWORD", PASSWORD)
    code = "\n".join(blocks("docs/python.md", "python"))
    names = {}
    exec(code.replace("https://localhost:8443", server.url).replace('"admin"', '"first"'), names)
    names["client"].close()
    assert capsys.readouterr().out == "as\nthey\ncome\n[{'Loud': 'A'}, {'Loud': 'B'}]\n"


def test_every_public_name_is_on_the_page():
    methods = [name for kind in (sdk.Client, sdk.Instance, sdk.Job) for name in vars(kind) if name[0] != "_"]
    assert [name for name in methods if f"{name}(" not in PAGE] == []
    assert [name for name in sdk.__all__ if f"`{name}`" not in PAGE] == []
