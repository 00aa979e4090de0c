"""Disks that fill up, and space that comes back."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest
from harness import Server, ok, until

MIB = 1 << 20
RAW = {"Content-Type": "application/octet-stream"}
SWELL = {"store/swell.py": "from aifu_server import aim\n@aim\ndef swell(size: int) -> bytes: return bytes(size)"}
MOUNT = 'cd "$0" && mount -t tmpfs -o size=24m,mode=700 tmpfs "$0" && cp -a . "$0" && cd "$OLDPWD" && exec "$@"'


def payload(number, size):
    return bytes([number % 256]) * size


def send(instance, number, size):
    return instance.post("/Input/data", content=payload(number, size), headers=RAW)


def fill(instance, size, first=0):
    """Sends until it is refused. Returns the payloads that were accepted, and the refusal."""
    for number in count(first):
        if (answer := send(instance, number, size)).status_code != 200:
            assert answer.headers["Retry-After"]
            return [payload(each, size) for each in range(first, number)], answer
    raise AssertionError


def read_all(instance, expected):
    for each in expected:
        assert ok(instance.get("/Output/Output?wait=60", headers={"Accept": RAW["Content-Type"]})).content == each
    ok(instance.read("Output", wait=0.2), 204)


def paused(server, workflow="mirror"):
    instance = server.instance(workflow)
    ok(instance.get("/Pause"))
    return instance


def healthy(server):
    return server.http.get("/healthz").status_code == 200


@pytest.fixture
def cramped(tmp_path):
    """A server whose data/ is a disk of 24 MiB that it alone has mounted. `disk` is the way there from outside."""
    server = Server(tmp_path, files=SWELL)
    prefix = "unshare", "--map-root-user", "--mount", "sh", "-c", MOUNT, str(tmp_path / "data")
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this user cannot mount a tmpfs in a private namespace")
    try:
        server.start(prefix=prefix)
        server.disk = Path(f"/proc/{server.process.pid}/root{tmp_path}/data")
        assert shutil.disk_usage(server.disk).total == 24 * MIB
        yield server
    finally:
        server.kill()


@pytest.mark.slow
def test_a_disk_that_others_fill_refuses_work_and_loses_none(cramped):
    server, ready, queued = cramped, cramped.instance("mirror"), paused(cramped)
    ok(send(ready, 7, MIB))
    ok(ready.read("Output", after=0))
    with suppress(OSError), (server.disk / "ballast").open("wb", buffering=0) as ballast:
        for _ in range(24 * 256):
            ballast.write(bytes(4096))
    assert shutil.disk_usage(server.disk).free == 0

    accepted, refusal = fill(queued, 10_000)
    assert "disk is full" in ok(refusal, 507).json()["detail"]
    ok(send(queued, 0, 2 * MIB), 507)
    ok(server.http.post("/MPAI/AIFU/Controller"), 507)
    assert not healthy(server)
    read_all(ready, [payload(7, MIB)])
    ok(server.run("strip", text="needs no disk"))

    (server.disk / "ballast").unlink()
    until(lambda: healthy(server))
    ok(send(queued, 9, MIB))
    # A crash, with the files moved to where the next server finds them.
    server.process.send_signal(signal.SIGSTOP)
    os.waitpid(server.process.pid, os.WUNTRACED)
    shutil.copytree(server.disk, server.home / "data", dirs_exist_ok=True)
    server.crash_and_restart()
    ok(queued.get("/Resume"))
    read_all(queued, [*accepted, payload(9, MIB)])


@pytest.mark.slow
@pytest.mark.parametrize("size", [100_000, MIB])
def test_a_disk_that_clients_fill_recovers_when_they_read_although_others_keep_trying(cramped, size):
    hoard, other = paused(cramped), paused(cramped)
    accepted, refusal = fill(hoard, size)
    ok(refusal, 507)
    assert sum(map(len, accepted)) > 6 * MIB
    ok(hoard.get("/Resume"))
    read_all(hoard, accepted)
    until(lambda: send(other, 0, 6 * MIB).status_code == 200)
    assert healthy(cramped)


@pytest.mark.slow
def test_an_output_that_does_not_fit_waits_and_blocks_neither_others_nor_its_stop(cramped):
    swollen, other = cramped.instance("swell"), cramped.instance("strip")
    ok(swollen.send("size", 40 * MIB))
    until(lambda: not healthy(cramped))
    ok(swollen.send("size", 1), 507)
    ok(other.send("text", " a "))
    assert other.receive("Output") == "a"
    ok(swollen.get("/Stop"))
    until(lambda: healthy(cramped))


@pytest.mark.slow
def test_outputs_that_have_filled_the_disk_make_room_for_the_next_as_they_are_read(cramped):
    swollen, sent = cramped.instance("swell"), 0
    while swollen.send("size", 3 * MIB).status_code == 200:
        sent += 1
        until(lambda sent=sent: swollen.status()["queues"]["outputs"]["Output"] == sent or not healthy(cramped))
    assert swollen.status()["queues"]["outputs"]["Output"] < sent
    read_all(swollen, [bytes(3 * MIB)] * sent)
    until(lambda: healthy(cramped))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_file_that_cannot_grow_refuses_work_and_loses_none(own_server):
    server = own_server(files=SWELL)
    queued, swollen = paused(server), server.instance("swell")
    most = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (2 * MIB, most))
    ok(swollen.send("size", 8 * MIB))
    until(lambda: not healthy(server))
    accepted, refusal = fill(queued, 50_000)
    assert "cannot write" in ok(refusal, 503).json()["detail"]
    ok(swollen.read("Output", wait=0.1), 204)  # not before it is on disk

    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (most, most))
    ok(swollen.get("/Output/Output?after=0&wait=60"))
    ok(send(queued, 9, 50_000))
    until(lambda: healthy(server))
    server.crash_and_restart()
    ok(queued.get("/Resume"))
    read_all(queued, [*accepted, payload(9, 50_000)])
    read_all(swollen, [bytes(8 * MIB)])


@pytest.mark.slow
def test_space_comes_back_after_reads_stops_and_deletes(own_server):
    server = own_server()

    def size():
        return sum(each.stat().st_size for each in (server.home / "data").glob("state.db*"))

    def delete(instance):
        ok(server.http.delete(f"/MPAI/AIFU/Controller/{instance.path.split('/')[3]}"))

    def read(instance):
        ok(instance.get("/Resume"))
        read_all(instance, [payload(0, each) for each in sizes])

    sizes = [100_000] * 20 + [4 * MIB] * 2
    for free in (read, lambda instance: ok(instance.get("/Stop")), delete):
        instance = paused(server)
        for each in sizes:
            ok(send(instance, 0, each))
        assert size() > sum(sizes)
        free(instance)
        until(lambda: size() < MIB)
