"""Follows docs/tutorial.md step by step, with the commands that a reader types."""

import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from harness import until
from manual import text_of
from postgres import free_port

SETUP, *STEPS = re.findall(r"^```(\w+)\n(.*?)^```$", text_of("docs/tutorial.md"), re.DOTALL | re.MULTILINE)


@contextmanager
def serving(command, home, environment):
    """Plays the first terminal: runs the server, and ends it with Ctrl-C."""
    log = home.parent / "server.log"
    with (
        log.open("w") as output,
        subprocess.Popen(command.split(), cwd=home, env=environment, stdout=output, stderr=output) as server,
    ):
        try:
            until(lambda: "serving at" in log.read_text() or server.poll() is not None)
            assert server.poll() is None, log.read_text()
            yield
        finally:
            server.send_signal(signal.SIGINT)
    assert server.returncode == 0, log.read_text()


def typed(command, home, environment):
    """Plays the second terminal: gives what a command prints, and keeps the variables that it exports."""
    exported = home.parent / "exported"
    script = f'{command}\nenv -0 > "{exported}"'
    done = subprocess.run(
        ["bash", "-ec", script], cwd=home, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}"
    environment.update(each.split("=", 1) for each in exported.read_text().split("\0") if each)
    return done.stdout


@pytest.mark.slow
def test_each_step_prints_what_the_tutorial_shows(tmp_path):
    # The tests' own environment stands for the reader's install, and the server stays on a free loopback port.
    subprocess.run(["bash", "-ec", SETUP[1].splitlines()[0]], cwd=tmp_path, check=True)
    [home] = tmp_path.iterdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("AIFU_", "PYTEST_"))}
    environment |= {"PATH": f"{sys.prefix}/bin:{os.environ['PATH']}", "NO_PROXY": "localhost", "COLUMNS": "80"}
    environment |= {"AIFU_SERVER__HOST": "127.0.0.1", "AIFU_SERVER__PORT": "0", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}

    with ExitStack() as first_terminal:
        for kind, text in STEPS:
            text = text.replace("8443", environment["AIFU_SERVER__PORT"])
            if kind != "console":
                (home / text.split()[1]).write_text(text)
                continue
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", text, re.MULTILINE):
                if command.startswith("aifu serve"):
                    first_terminal.close()
                    environment["AIFU_SERVER__PORT"] = str(free_port(int(environment["AIFU_SERVER__PORT"])))
                    first_terminal.enter_context(serving(command, home, environment))
                else:
                    printed = re.sub(r" +[\d,.]+ ms", "      0.1 ms", typed(command, home, environment))
                    assert printed.strip() == shown.strip(), command
