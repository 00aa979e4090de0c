import sqlite3
import subprocess
import sys
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from harness import PASSWORD, Server, ok, until

from aifu_server.cli import main


def back_up(home, target):
    return main(["backup", str(target), "--home", str(home)])


def test_a_backup_taken_under_load_restores_one_moment(own_server, tmp_path):
    server, target = own_server(), tmp_path / "backup.tar"
    tally, large = server.instance("Tally"), server.instance("strip")
    ok(large.get("/Pause"))
    ok(large.send("text", "large" * 500_000))
    ok(server.upload("mine", "In -> strip.text", "strip.Output -> Out"))
    sent, stop, token = [], threading.Event(), server.bearer()

    def load():
        while not stop.is_set() and len(sent) < 1000:
            sent.append(ok(tally.send("amount", 1)))

    with ThreadPoolExecutor() as pool:
        loading = pool.submit(load)
        try:
            until(lambda: len(sent) > 10)
            before = len(sent)
            assert back_up(server.home, target) == 0
            after = len(sent) + 1
            until(lambda: len(sent) > after + 5 or loading.done())
        finally:
            stop.set()
        loading.result()
    assert target.stat().st_mode & 0o777 == 0o600 and list(tmp_path.iterdir()) == [target]

    # Over a crashed home, whose log is newer than the backup, and that has lost everything else.
    server.kill()
    trusted = server.ca.read_bytes()
    for lost in (*server.home.glob("certs/*"), *server.home.glob("data/*.key"), *server.home.glob("data/*.db")):
        lost.unlink()
    subprocess.run(["tar", "-xf", target, "-C", server.home], check=True)
    server.start()

    assert server.ca.read_bytes() == trusted and (server.home / "certs/server.key").stat().st_mode & 0o077 == 0
    ok(server.http.post("/MPAI/AIFU/Controller", headers=token), 201)
    ok(server.http.post("/aifu/v1/run/mine", json={"inputs": {"In": "a"}}, auth=("first", PASSWORD)))
    last = ok(tally.post("/Input", json={"inputs": {"amount": 1}})).json()["exchange"]
    assert before < last <= after + 1
    assert [tally.receive("Total") for _ in range(last)] == list(range(1, last + 1))
    ok(large.get("/Resume"))
    assert large.receive("Output") == "large" * 500_000


def test_a_backup_needs_no_server_and_holds_nothing_deleted(tmp_path):
    home, target = Server(tmp_path / "home").home, tmp_path / "backup.tar.gz"
    with closing(sqlite3.connect(home / "data/state.db")) as journal:
        journal.executescript(
            "PRAGMA secure_delete = OFF; CREATE TABLE t AS SELECT 'forgotten words' AS c; DELETE FROM t WHERE 1;"
        )
    assert b"forgotten words" in (home / "data/state.db").read_bytes()
    assert back_up(home, target) == 0
    with tarfile.open(target, "r:gz") as tar:
        assert b"forgotten words" not in tar.extractfile("data/state.db").read()
        assert all(member.mode & 0o077 == 0 for member in tar)


@pytest.mark.parametrize(
    ("home", "target", "cause"),
    [
        ("elsewhere", "backup.tar", "--home"),
        ("home", "absent/backup.tar", "folder that exists"),
        ("home", "home", "Name a file"),
        ("home", "home/data/state.db", "outside data/"),
        ("home", "backup.tar", "cannot be copied"),
    ],
)
def test_a_backup_that_fails_says_why_and_changes_nothing(tmp_path, capsys, home, target, cause):
    (tmp_path / "home/data").mkdir(parents=True)
    (tmp_path / "home/data/state.db").write_text("no database, " * 100)
    (tmp_path / "backup.tar").write_text("the backup of yesterday")

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = files()
    assert back_up(tmp_path / home, tmp_path / target) == 1
    assert cause in capsys.readouterr().err
    assert files() == before


def test_a_backup_that_is_terminated_leaves_nothing(server, tmp_path):
    program = (
        "import os, signal, sys; from aifu_server.cli import main\n"
        "os.fsync = lambda _: signal.raise_signal(signal.SIGTERM); main(sys.argv[1:])"
    )
    done = subprocess.run([sys.executable, "-c", program, "backup", tmp_path / "a.tar", "--home", server.home])
    assert (done.returncode, list(tmp_path.iterdir())) == (143, [])
