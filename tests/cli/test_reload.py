import os
import re

import pytest
from harness import Server, until

from aifu_server.home import Home
from aifu_server.service.file_changes import snapshot

VERSION = "from aifu_server import aim\n@aim\ndef version() -> int: return {}\n"


@pytest.fixture
def served(tmp_path):
    server = Server(tmp_path, files={"store/version.py": VERSION.format(1)})
    try:
        yield server.start("--reload")
    finally:
        server.kill()


def edit(server, name, text, awaited="serving at"):
    seen = len(server.log)
    server.write("edited", text)
    (server.home / "edited").replace(server.home / name)  # in one step, or a stall could make two edits of it
    until(lambda: awaited in server.log[seen:], 90)


@pytest.mark.slow
def test_an_edit_restarts_the_server_on_its_port_with_its_work(served):
    tally = served.instance("tally")
    tally.send("amount", 3)
    edit(served, "store/version.py", VERSION.format(2))
    assert served.run("version").json()["outputs"] == {"Output": 2}
    edit(served, "workflows/new.toml", 'channels = ["version.Output -> Number"]')
    assert served.run("new").json()["outputs"] == {"Number": 2}
    assert tally.receive("Total") == 3
    assert re.findall(r"serving at (\S+)", served.log) == [served.url] * 3
    assert served.stop() == 0


@pytest.mark.slow
def test_a_broken_edit_does_not_end_the_watching(served):
    edit(served, "store/version.py", "def (")
    assert served.run("version").status_code == 404
    edit(served, "store/version.py", VERSION.format("("))
    assert "syntax error in version.py, line 3" in served.run("version").json()["detail"]
    assert "SyntaxError" in served.log and "importlib" not in served.log
    edit(served, "aifu.toml", "[server]\nprot = 1", "Not serving")
    edit(served, "store/version.py", VERSION.format(3), "Not serving")
    edit(served, "aifu.toml", "")
    assert served.run("version").json()["outputs"] == {"Output": 3}
    edit(served, "aifu.toml", "[", "Not serving")
    assert served.stop() == 0


@pytest.mark.slow
def test_a_file_whose_import_never_ends_can_be_mended(served):
    edit(served, "store/version.py", "import time\nprint('stuck', flush=True)\ntime.sleep(1000)", "stuck")
    edit(served, "store/version.py", VERSION.format(4))
    assert served.run("version").json()["outputs"] == {"Output": 4}


@pytest.mark.slow
def test_without_reload_an_edit_brings_a_reminder(own_server):
    edit(own_server(), "store/version.py", VERSION.format(1), "Restart to load it")


def test_only_what_is_served_counts_as_an_edit(tmp_path):
    (tmp_path / "store/_helpers/__pycache__").mkdir(parents=True)
    before = snapshot(Home(tmp_path))
    for name in ("store/.a.py.swp", "store/a.py~", "store/_helpers/__pycache__/a.pyc", "notes.txt"):
        (tmp_path / name).touch()
    assert snapshot(Home(tmp_path)) == before
    (tmp_path / "store/_helpers/prompt.txt").touch()
    assert snapshot(Home(tmp_path)) != before


def test_a_folder_that_is_removed_during_the_search_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "acme/gone").mkdir(parents=True)
    for name in ("app.py", "acme/__init__.py"):
        (tmp_path / name).touch()
    scandir = os.scandir

    def too_late(folder):
        if str(folder).endswith("gone"):
            (tmp_path / "acme/gone").rmdir()
        return scandir(folder)

    monkeypatch.setattr(os, "scandir", too_late)
    seen = snapshot(Home(tmp_path, str(tmp_path / "app.py")))
    assert {path.name for path, *_ in seen} == {"app.py", "__init__.py"} and not (tmp_path / "acme/gone").exists()
