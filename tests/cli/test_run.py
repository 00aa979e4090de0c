import io
import json
import os
import pty
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from harness import PASSWORD, SAMPLES, until

from aifu_server.cli import main

AIFU = [sys.executable, "-m", "aifu_server"]
SLOW_STREAM = """
import time
from collections.abc import Iterator
from pathlib import Path
from aifu_server import aim

print("noise at import")

@aim(runs="process")
def drip(path: str) -> Iterator[str]:
    print("noise in a worker", flush=True)
    yield "first"
    while not Path(path).exists():
        time.sleep(0.01)
    yield "last"
"""


@pytest.fixture(autouse=True)
def surroundings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("AIFU_HOME", "AIFU_TOKEN", "AIFU_USER", "AIFU_PASSWORD"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(sys, "stdin", io.StringIO())


@pytest.fixture(params=["here", "there"])
def run(request, capfdbinary, monkeypatch):
    """Gives the exit status, standard output and standard error."""
    place = ["--home", str(SAMPLES)]
    if request.param == "there":
        server = request.getfixturevalue("server")
        monkeypatch.setenv("AIFU_TOKEN", server.token())
        place = ["--home", str(server.home), "--url", server.url]

    def run(*words):
        status = main(["run", *words, *place])
        return status, *(each.decode() for each in capfdbinary.readouterr())

    return run


@pytest.mark.parametrize(
    ("words", "printed"),
    [
        (["shout", "text=a=ü"], "A=Ü\n"),
        (["shout", "TEXT=007", "suffix=@@"], "007@\n"),
        (["tidy", "text= a "], "Stripped: a\nResult: A\n"),
        (["words", "text=a b"], "a\nb\n"),
        (["negate", "flag=True"], "false\n"),
        (["ratio", "top=-1", "bottom=.5"], "-2.0\n"),
        (["ratio", "top=1", "bottom=inf"], "0.0\n"),
        (["parity", "number=3"], "Odd: 3\n"),
        (["flip", 'point={"x": 1, "y": 2, "label": "é"}'], '{"x": 2, "y": 1, "label": "é"}\n'),
        (["words", "--json", "text=a b"], '{"outputs": {"Word": ["a", "b"]}}\n'),
        (["mirror", "data=ih", "--json"], '{"outputs": {"Output": "aGk="}}\n'),
        (["mirror", "data=ih", "--output", "-"], "hi"),
    ],
)
def test_values_are_read_and_printed_by_the_type_of_their_port(run, words, printed):
    assert run(*words) == (0, printed, "")
    assert not list(Path().iterdir()) and not (SAMPLES / "data").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["shuot"], "Did you mean 'shout'"),
        (["shout"], "missing: 'text'"),
        (["shout", "hello"], "PORT=VALUE"),
        (["shout", "txt=a"], "Did you mean 'text'"),
        (["shout", "text=a", "text=b"], "twice"),
        (["shout", "text=@absent"], "Cannot read 'absent'"),
        (["shout", "text=a", "--output", "a.txt"], "binary outputs"),
        (["parity", "number=1.5"], "expected an integer"),
        (["flip", "point={x: 1}"], "Not valid JSON"),
        (["absent.toml"], "absent.toml"),
        (["tidy", "text=refuse"], "Module 'shout' rejected"),
        (["tidy", "text=fail"], "Module 'shout' failed"),
    ],
)
def test_a_failure_names_its_cause_and_exits_1(run, words, cause):
    status, printed, complaint = run(*words)
    assert (status, printed) == (1, "") and cause in complaint


def test_a_broken_stream_shows_what_came_before(run):
    status, printed, complaint = run("loud-words", "text=a snap")
    assert (status, printed) == (1, "A\n") and "Module 'words' failed" in complaint


def test_with_json_a_failure_is_json_too(run):
    status, printed, _ = run("shout", "text=refuse", "--json")
    assert (status, json.loads(printed)["error"]["module"]) == (1, "shout")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_are_read_as_people_save_them(run, encoding, monkeypatch):
    Path("FLOW.TOML").write_text('channels = ["In -> shout.text",\r\n"shout.Loud -> Out"]', encoding)
    Path("in.txt").write_text("é\r\nb\r\n", encoding)
    assert run("FLOW.TOML", "in=@in.txt") == (0, "É\nB\n", "")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("2\r\n".encode(encoding))))
    assert run("parity", "number=@-") == (0, "Even: 2\n", "")


def test_binary_outputs_are_saved_and_only_a_named_file_is_overwritten(run):
    Path("Output.png").write_bytes(b"\xef\xbb\xbf\r\n")
    assert run("mirror", "data=@Output.png") == (0, "saved 5 bytes to Output-2.png\n", "")
    assert Path("Output-2.png").read_bytes() == b"\n\r\xbf\xbb\xef"
    assert run("mirror", "data=ab", "--output", "new/")[0] == run("mirror", "data=cd", "--output", "Output.png")[0] == 0
    assert (Path("new/Output.png").read_bytes(), Path("Output.png").read_bytes()) == (b"ba", b"dc")


def test_each_array_of_a_stream_gets_a_file_of_its_own(capfd):
    Path("store").mkdir()
    Path("store/rows.py").write_text(
        "import aifu_server, numpy, typing\n@aifu_server.aim\n"
        "def rows() -> typing.Iterator[numpy.ndarray]: yield from numpy.eye(2)"
    )
    assert main(["run", "rows", "--output", "saved"]) == 0
    assert [np.load(f"saved/Output{tail}.npy").tolist() for tail in ("", "-2")] == [[1, 0], [0, 1]]


def test_a_matrix_is_printed_although_its_port_is_for_vectors(capfd):
    Path("store").mkdir()
    Path("store/twice.py").write_text(
        "import aifu_server, numpy, numpy.typing\nFloats = numpy.typing.NDArray[numpy.float32]\n"
        "@aifu_server.aim\ndef twice(x: Floats) -> Floats: return 2 * x"
    )
    assert main(["run", "twice", "x=[[1,2],[3,4]]"]) == 0
    assert capfd.readouterr().out == "[[2.0, 4.0], [6.0, 8.0]]\n"


def test_a_mistyped_home_is_not_taken_for_an_empty_one(capfd):
    assert main(["run", "shout", "--home", "absent"]) == 1
    assert "no folder" in capfd.readouterr().err


def test_credentials_come_from_the_environment(server, monkeypatch, capfd):
    words = ["run", "shout", "text=a", "--url", server.url, "--ca", str(server.ca)]
    assert main(words) == 1 and "AIFU_TOKEN" in capfd.readouterr().err
    monkeypatch.setenv("AIFU_USER", "first")
    assert main(words) == 1 and "no terminal" in capfd.readouterr().err
    monkeypatch.setenv("AIFU_PASSWORD", PASSWORD)
    assert main(words) == 0
    assert main(words[:-2]) == 1 and "not trusted" in capfd.readouterr().err


@pytest.mark.slow
def test_a_terminal_is_asked_for_the_password_and_is_not_steered_by_an_output(server):
    ours, theirs = pty.openpty()
    command = server.command("run", "shout", "text=\x1b[2j", "--url", server.url)
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, start_new_session=True) as process:
        os.close(theirs)
        screen = b""
        for awaited, typed in ((b"Account: ", "first\n"), (b"Password of first: ", f"{PASSWORD}\n"), (b"[2J", "")):
            while awaited not in screen:
                screen += os.read(ours, 1024)
            os.write(ours, typed.encode())
        assert process.wait(60) == 0
    os.close(ours)
    assert rb"\x1b[2J" in screen and PASSWORD.encode() not in screen


@pytest.mark.slow
@pytest.mark.parametrize("remote", [False, True])
def test_a_stream_is_printed_as_it_comes_and_nothing_else_is(remote, own_server, monkeypatch):
    if remote:
        server = own_server(files={"store/drip.py": SLOW_STREAM})
        monkeypatch.setenv("AIFU_TOKEN", server.token())
        command = server.command("run", "drip", "--url", server.url)
    else:
        Path("store").mkdir()
        Path("store/drip.py").write_text(SLOW_STREAM)
        command = [*AIFU, "run", "drip"]
    with subprocess.Popen([*command, f"path={Path('go').resolve()}"], stdout=subprocess.PIPE, text=True) as process:
        first = process.stdout.readline()
        Path("go").touch()
        assert (first, process.stdout.read(), process.wait()) == ("first\n", "last\n", 0)


@pytest.mark.slow
def test_a_reader_that_leaves_ends_a_stream_quietly():
    command = [*AIFU, "run", "count_to", f"last={10**12}", "--home", str(SAMPLES)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"1\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.slow
def test_ctrl_c_ends_a_run_quietly():
    shutil.copytree(SAMPLES / "store", "store")
    with subprocess.Popen(
        [*AIFU, "run", "await_file", "path=go"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        until(Path("go.began").exists)
        process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 130)
