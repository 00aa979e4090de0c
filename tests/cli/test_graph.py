import json
from pathlib import Path

import pytest
from describing import standard

from aifu_server.cli import main

STORE = 'from aifu_server import aim\nprint("loading")\n@aim\ndef trim(text: str) -> str:\n    return text.strip()\n'


@pytest.fixture
def graph(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("store", "workflows"):
        Path(folder).mkdir()
    Path("store/text.py").write_text(STORE)
    Path("workflows/tidy.toml").write_text('channels = ["A -> trim.text", "trim.Output -> B"]')
    return lambda *words: (main(["graph", *words, "--home", str(tmp_path)]), *capsys.readouterr())


def test_a_workflow_is_drawn_alike_by_name_and_from_its_file(graph):
    status, out, _ = graph("tidy")
    assert status == 0 and out.startswith("flowchart LR") and 'm0["trim"]' in out
    assert graph("workflows/tidy.toml")[:2] == (0, out)


@pytest.mark.parametrize(
    ("name", "flags", "start"), [("a.SVG", [], "<svg"), ("a.mmd", [], "flowchart"), ("a", ["--format", "svg"], "<svg")]
)
def test_the_format_follows_the_suffix_unless_it_is_given(graph, name, flags, start):
    assert graph("trim", "--output", name, *flags)[:2] == (0, "")
    assert Path(name).read_text().startswith(start)


def test_a_fixed_value_is_drawn_at_its_input(graph):
    Path("a.toml").write_text('channels = ["trim.Output -> B"]\nvalues.trim.text = "<é>"')
    assert 'm0["trim<br>text #61; #34;#60;é#62;#34;"]' in graph("a.toml")[1]
    assert ">text = &quot;&lt;é&gt;&quot;</text>" in graph("a.toml", "--format", "svg")[1]


def test_a_standard_file_is_drawn_without_its_modules(graph):
    Path("a.json").write_text(json.dumps(standard()).replace("trim", "absent"))
    status, out, err = graph("a.json")
    assert status == 0 and 'm0["absent"]' in out and "from the file alone" in err


@pytest.mark.parametrize(
    ("word", "cause"),
    [("tidi", "Did you mean 'tidy'"), ("gone.toml", "No such file"), ("a.toml", "'absent'"), ("a.json", "comma")],
)
def test_what_cannot_be_drawn_is_explained_and_writes_nothing(graph, word, cause):
    Path("a.toml").write_text('channels = ["A -> absent.text"]')
    Path("a.json").write_text('{"a": 1,}')
    status, _, err = graph(word, "--output", "out.svg")
    assert status == 1 and cause in err and not Path("out.svg").exists()


@pytest.mark.parametrize(("file", "status"), [("a.json", 1), ("workflows/a.json", 0)])
def test_a_files_text_cannot_steer_the_terminal_from_an_error_or_a_warning(graph, file, status):
    Path(file).write_text(json.dumps({"channels": ["A -> B"], "\x1b[2J": 1}))
    got, _, err = graph(file if status else "tidy")
    assert got == status and "\\x1b[2J: " in err and "\x1b" not in err


@pytest.mark.parametrize("words", [["graph", "digest"], ["check", "workflows/tidy.toml"]])
def test_a_mistyped_home_is_not_taken_for_the_examples(graph, words, capsys):
    assert main([*words, "--home", "absent"]) == 1
    assert "There is no folder" in capsys.readouterr().err
