"""What the tests of the placements share."""

import socket
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil
from harness import ok, until

HOME = Path(__file__).parent / "home"
QUEUE = 16


def placed(runs):
    """Settings that put every module of `HOME` in one placement."""
    timeout = 0.6 if runs in ("loop", "thread") else 2
    more = {
        "plain": 'settings = { mark = "!" }',
        "brief": f"timeout = {timeout}\nsettings = {{ timeout = {timeout} }}",
        "count": f"timeout = {timeout}",
    }
    names = ("plain", "waits", "brief", "Basket", "Diary", "count", "running_total", "batched")
    names += ("last_caller", "last_callers", "warmed", "flaky", "meeting", "whose")
    names += ("relay_placed", "unwrap_placed", "opened", "closed")
    modules = "".join(f'[modules.{name}]\nruns = "{runs}"\n{more.get(name, "")}\n' for name in names)
    return f"[limits]\nqueue_messages = {QUEUE}\n{modules}"


class Gate:
    """The test's end of `hold` in the store."""

    def __init__(self, path):
        self.path = str(path)

    def lines(self, suffix=""):
        file = Path(self.path + suffix)
        return file.read_text().split("\n")[:-1] if file.exists() else []

    def began(self, times=1):
        """Waits for that many calls, and gives the ids of their processes."""
        until(lambda: len(self.lines(".began")) >= times, 60)
        return [int(word) for line in self.lines(".began") for word in line.split()]

    def cancelled(self):
        return until(lambda: self.lines(".cancelled"))

    def open(self):
        Path(self.path).touch()


def outputs(response):
    return ok(response).json()["outputs"]


def post(instance, **inputs):
    ok(instance.post("/Input", json={"inputs": inputs}))


def health(server):
    return ok(server.http.get("/healthz")).json()


def trouble(server, module):
    return health(server).get("modules", {}).get(module, "")


def assert_ended(pids):
    def running():
        commands = []
        for pid in pids:
            with suppress(psutil.NoSuchProcess):
                commands += psutil.Process(pid).cmdline()[:3]  # a zombie has none
        return commands

    with suppress(AssertionError):
        until(lambda: not running())
    assert not running(), running()


def descendants(pid):
    return [child.pid for child in psutil.Process(pid).children(recursive=True)]


@contextmanager
def hanging_up(server, workflow, **inputs):
    """Sends a request, and closes the connection without its answer."""
    request = server.http.build_request("POST", f"/aifu/v1/run/{workflow}", json={"inputs": inputs})
    head = "".join(f"{name}: {value}\r\n" for name, value in request.headers.items())
    with (
        socket.create_connection(("127.0.0.1", server.port)) as plain,
        server.tls().wrap_socket(plain, server_hostname=httpx.URL(server.url).host) as connection,
    ):
        connection.sendall(f"POST {request.url.path} HTTP/1.1\r\n{head}\r\n".encode() + request.content)
        yield


def batch_of(server, gate, texts):
    """The answers to texts that were all waiting, each in an instance of its own, when the module came free."""
    busy, instances = gate(), [server.instance("batched") for _ in texts]
    ok(server.instance("batched").send("text", f"hold {busy.path}"))
    busy.began()
    for instance, text in zip(instances, texts, strict=True):
        ok(instance.send("text", text))
        until(lambda instance=instance: instance.status()["queues"]["running"])
    busy.open()
    return [instance.read("Output") for instance in instances]
