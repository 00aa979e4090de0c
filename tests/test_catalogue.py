"""What a home offers when some of its files are broken."""

import logging

import pytest

from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured, NotFound
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Settings

GOOD = "from aifu_server import aim\n\n@aim\ndef good(text: str) -> str:\n    return text  # é\n"


def load(folder, files, **settings):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Catalogue.load(Home(folder), Settings.model_validate(settings))


@pytest.mark.parametrize(
    ("broken", "words"),
    [
        ("import no_such_library\n" + GOOD.replace("good", "bad"), "No module named 'no_such_library'"),
        ("raise SystemExit\n" + GOOD.replace("good", "bad"), "raised SystemExit"),
        (GOOD.replace("good", "bad").replace(": str", ""), "annotation"),
    ],
)
def test_a_broken_module_is_left_out_and_whoever_asks_learns_why(tmp_path, caplog, broken, words):
    user = 'channels = ["A -> bad.text", "bad.Output -> B"]'
    catalogue = load(tmp_path, {"store/a.py": broken, "store/b.py": GOOD, "workflows/user.toml": user})
    assert catalogue.names(None) == ["good"]
    for name in ("bad", "user"):
        with pytest.raises(NotFound, match=words):
            catalogue.shared(name)
    assert "store/a.py" in caplog.text


def test_files_that_do_not_parse_are_reported_and_the_rest_is_served(tmp_path, caplog):
    catalogue = load(tmp_path, {"store/a.py": "def (", "store/b.py": GOOD, "workflows/c.json": "{,}"})
    assert catalogue.names(None) == ["good"]
    assert "store/a.py" in caplog.text and "workflows/c.json" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_load_like_clean_ones(tmp_path, encoding):
    files = {"store/Good.PY": GOOD, "workflows/Mine.TOML": 'channels = [\n"A -> GOOD.Text",\n"good.output -> B"]'}
    catalogue = load(tmp_path, {name: text.replace("\n", "\r\n").encode(encoding) for name, text in files.items()})
    assert catalogue.names(None) == ["good", "Mine"]


@pytest.mark.parametrize("statement", ["from .lending import good", "from lending import good"])
def test_a_module_that_another_file_imports_counts_once(tmp_path, caplog, statement):
    catalogue = load(tmp_path, {"store/borrowing.py": statement, "store/lending.py": GOOD})
    assert (catalogue.names(None), caplog.text) == (["good"], "")


def test_two_modules_of_one_name_are_reported(tmp_path, caplog):
    load(tmp_path, {"store/a.py": GOOD, "store/b.py": GOOD.replace("good", "Go_od")})
    assert "already has a module of that name" in caplog.text


def test_an_empty_home_serves_the_examples(tmp_path):
    assert "digest" in load(tmp_path, {}).names(None)


def test_module_settings_that_cannot_apply_are_pointed_out(tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        load(tmp_path, {"store/a.py": GOOD}, modules={"goood": {"replicas": 2}})
    assert "Did you mean 'good'" in caplog.text
    with pytest.raises(Misconfigured, match=r"\[modules.good\] batch"):
        load(tmp_path, {}, modules={"good": {"batch": 2}})
