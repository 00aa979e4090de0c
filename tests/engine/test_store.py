"""The store is ordinary Python: it imports, forks, prints and logs as a script would."""

import asyncio
import os
import pickle
import signal
import sys
import textwrap

import pytest
from harness import Server, ok, until

from aifu_server import testing
from aifu_server.client import Error
from aifu_server.engine.loading.store import load_store
from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured
from aifu_server.service.file_changes import snapshot

HEAD = "import asyncio, functools, logging, multiprocessing, os, sys, time\nfrom aifu_server import *\n"
SHOUT = HEAD + "@aim\ndef shout(text: str) -> str: return text.upper()\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text))
    return folder


DECORATED = """
def bare(function):
    def wrapper(*arguments, **keywords): return function(*arguments, **keywords)
    return wrapper
class Counted:
    def __init__(self, function): self.function = function
    def __call__(self, *arguments, **keywords): return self.function(*arguments, **keywords)
def in_thread(function):
    @functools.wraps(function)
    async def wrapper(**keywords): return await asyncio.to_thread(function, **keywords)
    return wrapper
def repeat(text: "Text", times: int) -> "Text": return text * times
class Model:
    def predict(self, text: "Text") -> str: return text * 2
    async def __call__(self, text: "Text") -> str: return text * 2
Text = str

@aim
@functools.lru_cache
def under_cache(text: "Text") -> str: return text * 2
@functools.cache
@aim
def over_cache(text: str) -> str: return text * 2
@aim
@bare
@Counted
def under_bare(text: str) -> str: return text * 2
@Counted
@bare
@aim
def over_bare(text: str) -> str: return text * 2
@aim
@in_thread
def made_async(text: str) -> str: return text * 2
fixed = aim(functools.partial(repeat, times=2))
method = aim(Model().predict)
an_object = aim(Model())
"""


@pytest.fixture(scope="module")
def decorated(tmp_path_factory):
    return write(tmp_path_factory.mktemp("home"), {"store/all.py": HEAD + DECORATED})


@pytest.mark.parametrize(
    "name", ["under_cache", "over_cache", "under_bare", "over_bare", "made_async", "fixed", "method", "an_object"]
)
def test_any_callable_under_any_decorator_is_a_module(decorated, name):
    assert testing.run(name, text="a", home=decorated) == {"Output": "aa"}


def test_what_a_partial_has_fixed_is_no_port(decorated):
    with pytest.raises(Error, match="times"):
        testing.run("fixed", text="a", times=3, home=decorated)


def test_a_file_is_imported_once_under_both_its_names_also_in_a_circle(tmp_path):
    files = {
        "a.py": "import os, sys\nsys.path.insert(0, os.path.dirname(__file__))\nimport b, nlp.deep\nsys.path.pop(0)",
        "b.py": "import c\nclass Turn: pass",
        "c.py": "import b\nfrom .nlp import deep",
        "nlp/deep.py": "",
        "json.py": "",
    }
    load_store(write(tmp_path, files))
    a, b, c = (sys.modules[f"aifu_store.{name}"] for name in "abc")
    assert (a.b, c.b, a.nlp.deep, b.__spec__.name) == (b, b, c.deep, "aifu_store.b")
    assert hasattr(__import__("json"), "dumps")
    # Saved state may name a class in either way.
    assert pickle.loads(b"caifu_store.b\nTurn\n.") is pickle.loads(b"cb\nTurn\n.") is b.Turn
    load_store(tmp_path / "nlp")
    assert "b" not in sys.modules


def test_a_package_that_was_imported_before_the_store_stays_as_it_is(tmp_path, monkeypatch):
    write(tmp_path, {"early/__init__.py": "", "early/late.py": "", "app.py": SHOUT + "import early.late"})
    monkeypatch.syspath_prepend(tmp_path)
    __import__("early")
    load_store(tmp_path, only="app")
    assert sys.modules["early.late"].__name__ == "early.late"


async def test_a_file_may_run_a_loop_even_if_its_loader_has_one(tmp_path):
    assert asyncio.get_running_loop()
    assert "shout" in load_store(write(tmp_path, {"a.py": SHOUT + "asyncio.run(asyncio.sleep(0))"})).found


def test_subfolders_and_installed_packages_are_searched_when_named(tmp_path, monkeypatch):
    names = {"store/nlp/a.py": "one", "store/more/b.py": "two", "store/more/c.py": "no", "site/acme_nlp/d.py": "three"}
    write(tmp_path, {file: SHOUT.replace("shout", name) for file, name in names.items()})
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert list(load_store(tmp_path / "store", ["nlp", "more.b", "acme_nlp"]).found) == ["one", "two", "three"]
    for wrong in ("more.d", "more/b.py", "", ".b", "more.b.c", "no_such_package.b"):
        with pytest.raises(Misconfigured, match="can be imported"):
            load_store(tmp_path / "store", [wrong])


def test_secrets_are_text_and_needed_only_by_a_module_that_runs(tmp_path, monkeypatch):
    settings = """
        [modules.show.settings]
        key = { from_env = "SOME_KEY" }
        more = [{ file = { from_file = "key.txt" } }]
    """
    show = "@aim\ndef show(text: str, context: Context) -> dict: return dict(context.settings)"
    write(tmp_path, {"aifu.toml": settings, "store/a.py": SHOUT + show})
    assert testing.run("shout", text="a", home=tmp_path)
    with pytest.raises(Error, match=r"modules\.show\.settings\.key.*SOME_KEY"):
        testing.run("show", text="a", home=tmp_path)
    monkeypatch.setenv("SOME_KEY", "007")
    with pytest.raises(Error, match=r"key\.txt"):
        testing.run("show", text="a", home=tmp_path)
    (tmp_path / "key.txt").write_text(" 1e3\r\n", "utf-16")
    assert testing.run("show", text="a", home=tmp_path)["Output"] == {"key": "007", "more": [{"file": " 1e3"}]}


@pytest.mark.parametrize("kind", ["def", "async def"])
def test_no_module_sees_the_context_that_another_has_changed(tmp_path, kind):
    code = f"""
import contextvars, decimal
TENANT = contextvars.ContextVar("tenant", default="nobody")
@aim
{kind} look(text: str) -> str:
    seen = f"{{text}} {{TENANT.get()}} {{decimal.getcontext().prec}}"
    TENANT.set("acme")
    decimal.getcontext().prec = 2
    return seen
"""
    twice = 'channels = ["A -> a.text", "a.Output -> b.text", "b.Output -> B"]\nmodules = { a = "look", b = "look" }'
    write(tmp_path, {"store/a.py": HEAD + code, "workflows/twice.toml": twice})
    assert testing.run("twice", A="", home=tmp_path) == {"B": " nobody 28 nobody 28"}


APP = """
import logging.config
from concurrent.futures import ProcessPoolExecutor
import helper
logging.basicConfig(level=logging.INFO)

@aim
def pools(text: str) -> str:
    for _ in range(5):
        with multiprocessing.get_context("fork").Pool(2) as pool:
            pool.map(abs, [1])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(helper.upper, text).result()

@aim
async def forks(seconds: int) -> int:
    if (child := os.fork()) == 0:
        time.sleep(seconds)
        sys.exit(3)
    return child if seconds else os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

@aim
def chatty(text: str) -> str:
    print("printed", text)
    logging.getLogger(__name__).info("named %s", text)
    logging.info("root %s", text)
    logging.config.dictConfig({"version": 1, "root": {"handlers": []}})
    logging.disable()
    raise OSError("raised " + text)
"""


def test_one_file_is_served_and_its_forks_and_logging_leave_the_server_alone(tmp_path):
    files = {"app.py": HEAD + APP, "helper.py": "def upper(text): return text.upper()", "train.py": "1 / 0"}
    with Server(tmp_path, files=files, samples=None, environment={"PYTHONUNBUFFERED": ""}) as server:
        server.start(str(tmp_path / "app.py"))
        assert "workflows: chatty, forks, pools\n" in server.log and "ZeroDivisionError" not in server.log
        assert ok(server.run("pools", text="a")).json()["outputs"] == {"Output": "A"}
        assert ok(server.run("forks", seconds=0)).json()["outputs"] == {"Output": 3}
        ok(server.run("chatty", text="plum"), 500)
        assert [server.log.count(f"{verb} plum") for verb in ("printed", "named", "root", "raised")] == [1] * 4

        child = ok(server.run("forks", seconds=60)).json()["outputs"]["Output"]
        try:
            server.process.kill()
            until(server.process.poll)
            server.http.close()
            server.start(str(tmp_path / "app.py"))  # on the same port and the same home
        finally:
            os.kill(child, signal.SIGKILL)


def test_only_code_counts_as_an_edit_beside_a_served_file(tmp_path):
    home = Home(write(tmp_path, {"app.py": "", "nlp/__init__.py": ""}), str(tmp_path / "app.py"))
    before = snapshot(home)
    write(tmp_path, {"data/state.db": "", "server.log": ""})
    assert snapshot(home) == before
    write(tmp_path, {"nlp/deep.py": ""})
    assert snapshot(home) != before
