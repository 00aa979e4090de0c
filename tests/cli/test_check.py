import json
import subprocess
import sys

import pytest
from describing import channel, standard

from aifu_server.cli import main

STORE = 'from aifu_server import aim\nprint("loading")\n@aim\ndef trim(text: str) -> str:\n    return text.strip()\n'


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "store").mkdir()
    (tmp_path / "store/text.py").write_text(STORE)

    def run(name, content, *flags):
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content))
        return main(["check", name, "--home", str(tmp_path), *flags]), *capsys.readouterr()

    return run


def test_a_standard_file_is_judged_without_its_modules(check):
    text = json.dumps(standard()).replace("trim", "absent")
    assert check("a.json", text) == (0, "a.json: valid: 1 input, 1 output, 1 module, 2 channels\n", "")


def test_faults_are_listed_with_file_and_place(check):
    status, out, _ = check("a.json", standard(Topology=[channel("Inn", "trim.text")]))
    assert (status, out.splitlines()[1]) == (1, "a.json: not valid: 1 error")
    assert out.startswith("a.json: error: Topology[0].Output, line 1: The workflow has no input 'Inn'. Did you mean")


def test_json_is_one_object_and_the_faults_go_beside_it(check):
    status, out, err = check("a.json", '{"a": 1,}', "--json")
    empty = {"name": "", "inputs": [], "outputs": [], "modules": [], "channels": 0, "warnings": []}
    assert (status, json.loads(out)) == (1, {"valid": False, "defects": ["not-json"], **empty})
    assert "trailing comma" in err


def test_a_short_form_is_linked_with_the_store(check):
    status, out, _ = check("tidy.toml", 'channels = ["A -> trim.text"]', "--json")
    assert (status, json.loads(out)["name"]) == (0, "tidy")
    status, out, err = check("tidy.toml", 'channels = ["A -> trim.txet", "oops"]', "--json")
    assert (status, json.loads(out)["defects"]) == (1, ["bad-channel", "not-linkable"])
    assert err.count("error:") == 2 and "Did you mean 'text'?" in err


def test_a_files_text_cannot_steer_the_terminal(check):
    _, out, _ = check("a.json", {"channels": ["A -> B"], "\x1b[2J": 1})
    assert "\\x1b[2J" in out and "\x1b" not in out


def test_a_missing_file_is_named(tmp_path, capsys):
    assert main(["check", str(tmp_path / "gone.json")]) == 1
    assert "gone.json: No such file" in capsys.readouterr().err


def test_checking_a_standard_file_imports_nothing_heavy(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(standard()))
    script = "import sys; from aifu_server.cli import main; main(['check', 'a.json']); print(*sys.modules)"
    out = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True).stdout
    assert out.startswith("a.json: valid") and not {"aiohttp", "pydantic", "numpy", "asyncio"} & set(out.split())
