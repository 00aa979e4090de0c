"""aifu as users get it: installed outside the checkout, and started in an empty folder."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from harness import until
from manual import ROOT, needs
from postgres import free_port

pytestmark = pytest.mark.install


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pythons():
    """Those on PATH and under pyenv that aifu supports, by minor version."""
    folders = [*map(Path, os.get_exec_path()), *Path.home().glob(".pyenv/versions/*/bin")]
    found = {}
    for path in (path for folder in folders for path in folder.glob("python3.*")):
        minor = re.fullmatch(r"python3\.(\d\d)", path.name)
        if (
            minor
            and int(minor[1]) >= 11
            and subprocess.run([path, "-c", "import ensurepip"], capture_output=True).returncode == 0
        ):
            found.setdefault(int(minor[1]), path)
    return found


@contextmanager
def serving(command, folder, **options):
    """Yields what the server announced."""
    with (folder / "out").open("w") as out:
        process = subprocess.Popen(command, stdout=out, stderr=out, **options)
    try:
        until(lambda: "clients trust" in (folder / "out").read_text() or process.poll() is not None, 120)
        yield (folder / "out").read_text()
    finally:
        process.terminate()
        assert process.wait(30) == 0, (folder / "out").read_text()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("newest", [False, True], ids=["3.11", "newest"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_works_in_an_empty_folder(source, newest, wheel, tmp_path):
    known = pythons()
    needs(newest or 11 in known, "Python 3.11")
    run(known[max(known) if newest else 11], "-m", "venv", tmp_path / "venv")
    aifu, home = tmp_path / "venv/bin/aifu", tmp_path / "home"
    run(aifu.with_name("pip"), "install", "--quiet", wheel if source == "wheel" else f"git+{ROOT.as_uri()}")
    home.mkdir()
    assert "STOPPED" in run(aifu, "demo", cwd=home)
    assert list(home.iterdir()) == []

    with serving([aifu, "serve", "--port", "0"], tmp_path, cwd=home) as announced:
        url, password = re.search(r"serving at (\S+).*password: (\S+)", announced, re.DOTALL).groups()
        curl = ("curl", "-sS", "--cacert", home / "certs/ca.pem", "-u", f"admin:{password}")
        assert "<script" in run(*curl, "--fail", "--location", f"{url}/console")
        assert '"digest"' in run(*curl, f"{url}/aifu/v1/workflows")
        assert ".[speech]" in run(*curl, "-d", "a", f"{url}/aifu/v1/run/MMC-TST-V2.5")

    run(aifu, "init", cwd=home)
    (home / "aifu.toml").write_text('[modules.shout]\nruns = "process"')
    with serving([aifu, "serve", "--port", "0"], tmp_path, cwd=home) as announced:
        assert "password" not in announced
        url = re.search(r"serving at (\S+)", announced)[1]
        program = (
            "from aifu_server.client import Client\n"
            f"with Client({url!r}, auth=('admin', {password!r}), ca='certs/ca.pem') as client:\n"
            "    print(*client.run('shout', text='a').values())"
        )
        assert run(aifu.with_name("python"), "-c", program, cwd=home).startswith("A")


def test_the_steps_of_the_dockerfile_give_a_healthy_server_that_is_not_root():
    """With its paths moved under a folder, the system's Python for the image's, and loopback for all addresses."""
    needs(os.geteuid() == 0 and Path("/usr/bin/python3").exists(), "root, to become another user, and /usr/bin/python3")
    with tempfile.TemporaryDirectory() as name:
        root, port = Path(name), free_port()
        root.chmod(0o755)
        text = re.sub(r"/(opt|var/lib)/aifu", rf"{root}\g<0>", (ROOT / "Dockerfile").read_text())
        text = text.replace("0.0.0.0", "127.0.0.1").replace("8443", str(port))
        environment, user, last = os.environ | {"PATH": "/usr/bin:/bin"}, 0, {}
        for word, rest in re.findall(r"^([A-Z]+) (.*)$", text, re.MULTILINE):
            if word == "COPY":
                *sources, target = rest.split()
                Path(target).mkdir(parents=True, exist_ok=True)
                for source in (ROOT / each for each in sources):
                    shutil.copytree(source, target, dirs_exist_ok=True) if source.is_dir() else shutil.copy(
                        source, target
                    )
            elif word == "RUN" and rest.startswith("apt-get"):  # this machine's packages stand in
                needs(shutil.which("tini") and " tini " in rest, "tini")
            elif word == "RUN":
                run("sh", "-c", rest, env=environment, user=user)
            elif word == "ENV":
                environment |= dict(pair.split("=") for pair in rest.replace("$PATH", environment["PATH"]).split())
            elif word == "USER":
                user = int(rest)
            else:
                assert word in ("FROM", "VOLUME", "EXPOSE", "HEALTHCHECK", "ENTRYPOINT", "CMD")
                last[word] = rest
        options = {"env": environment, "user": user, "group": user, "cwd": root}
        check = json.loads(last["HEALTHCHECK"].removeprefix("CMD "))
        assert subprocess.run(check, capture_output=True, **options).returncode == 1
        with serving(json.loads(last["ENTRYPOINT"]) + json.loads(last["CMD"]), root, **options):
            run(*check, **options)
        assert Path(last["VOLUME"], "data/state.db").stat().st_uid == user != 0


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    needs(shutil.which("systemd-analyze"), "systemd-analyze")
    unit = (ROOT / "deploy/aifu.service").read_text().replace("/opt/aifu/venv", sys.prefix)
    assert {"OOMPolicy=continue", "Restart=always"} <= set(unit.splitlines())
    (tmp_path / "aifu.service").write_text(unit)
    done = subprocess.run(["systemd-analyze", "verify", tmp_path / "aifu.service"], capture_output=True, text=True)
    assert done.returncode == 0 and "aifu.service" not in done.stderr, done.stderr
