"""The examples on a real server that lacks the extras, and the demo."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
from harness import Server, ok, until

from aifu_server.home import examples

DEMO = [sys.executable, "-m", "aifu_server", "demo"]


@pytest.fixture(scope="module")
def without_extras(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    hidden = ["av", "ctranslate2", "onnxruntime", "soundfile", "torch"]
    (folder / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({hidden}))")
    return {"PYTHONPATH": str(folder)}


@pytest.fixture(scope="module")
def server(tmp_path_factory, without_extras):
    with Server(tmp_path_factory.mktemp("home"), samples=None, environment=without_extras) as server:
        yield server.start()


def still_running(folder):
    """The processes that have this TMPDIR. A probe of the server's port could reach whoever has taken it since."""
    found = psutil.process_iter(["environ"])
    return [each for each in found if (each.info["environ"] or {}).get("TMPDIR") == str(folder)]


def test_a_text_is_digested(server):
    assert ok(server.run("digest", Text="Mail the lamp to a@example.com.")).json()["outputs"] == {
        "Redacted": "Mail the lamp to [email].",
        "Summary": "Mail the lamp to [email].",
        "Keywords": ["mail", "lamp"],
        "Totals": {"texts": 1, "words": 5, "hidden": 1},
    }


@pytest.mark.parametrize("workflow", ["MMC-TST-V2.5", "MMC-ASR-V2.5", "translate-speech", "speak-pcm", "embed"])
def test_a_workflow_whose_extra_is_missing_says_what_to_install(server, workflow):
    refusal = server.http.post(f"{server.controller()}/AIW/Start", json={"workflow": workflow})
    assert refusal.is_client_error
    assert f'pip install ".[{"embed" if workflow == "embed" else "speech"}]"' in refusal.json()["detail"]


def test_missing_extras_are_one_line_of_the_greeting(server):
    assert server.log.count('pip install ".[chat,embed,speech,vision]"') == 1
    assert "left out" not in server.log and "these are the examples" in server.log


def test_loading_the_examples_imports_no_heavy_library():
    code = (
        "import sys, pathlib; from aifu_server.engine.loading.store import load_store;"
        "load_store(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, examples() / "store"], text=True).split()
    assert "aifu_store.digest" in loaded
    assert not {"numpy", "ctranslate2", "onnxruntime", "huggingface_hub", "tokenizers"} & set(loaded)


def test_the_demo_walks_the_lifecycle_and_leaves_nothing_behind(tmp_path, without_extras):
    environment = os.environ | without_extras | {"TMPDIR": str(tmp_path), "AIFU_TLS__ENABLED": "false"}
    done = subprocess.run([*DEMO, "--home", tmp_path], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"201.*\[card\].*PAUSED.*204 timeout.*ACTIVE.*texts: 2.*STOPPED.*DELETE", done.stdout, re.DOTALL)
    assert not still_running(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_ends_its_server(tmp_path, number):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    # The pipe is full, so the demo waits at its first line and cannot end before the signal comes.
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writer, b".")
    os.set_blocking(writer, True)

    def is_serving():
        with suppress(psutil.Error):  # a child has ended meanwhile
            sockets = [each for child in psutil.Process(demo.pid).children() for each in child.net_connections()]
            return any(each.status == psutil.CONN_LISTEN for each in sockets)

    # A shell starts its background jobs with SIGINT ignored, and children inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    demo = subprocess.Popen(DEMO, env=environment, stdout=writer)
    signal.signal(signal.SIGINT, previous)
    os.close(writer)
    with demo, os.fdopen(reader, "rb") as output:
        until(is_serving, 120)
        demo.send_signal(number)
        output.read()
    assert demo.returncode == 128 + number
    assert not still_running(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_speech_demo_says_what_to_install(tmp_path, without_extras):
    environment = os.environ | without_extras | {"TMPDIR": str(tmp_path)}
    done = subprocess.run([*DEMO, "--speech", "--home", tmp_path], env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert 'pip install ".[speech]"' in done.stderr.splitlines()[-1]
    assert not still_running(tmp_path)
