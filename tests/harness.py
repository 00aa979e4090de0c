"""A real `aifu serve` on a home of its own, and a client that speaks to it over TLS."""

import http.client
import http.server
import os
import re
import shutil
import signal
import sqlite3
import ssl
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import httpx
from postgres import free_port, shared_state, sql

from aifu_server.home import Home
from aifu_server.security import tokens
from aifu_server.security.accounts import Accounts
from aifu_server.settings import StateSettings

PASSWORD = "a password for tests"
LONG_DRAIN = {"AIFU_SERVER__DRAIN_SECONDS": "60"}
"""The environment of a server that a test looks at while it stops."""
PORT_DATA = {"Content-Type": "MPAI/port-data"}
SAMPLES = Path(__file__).parent / "home"


def until(condition, seconds=30):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return value


def ok(response, status=200):
    assert response.status_code == status, f"{response.status_code}, not {status}: {response.text[:400]}"
    return response


class Server:
    """`files` maps paths in the home to their text. With `samples=None` the home has only those.

    It has one account, `first`, with all scopes. `http` is signed in as that one.
    """

    new_database = None
    """With `--postgres`, a function that returns an empty database's URL, in which each server keeps its state."""

    def __init__(self, home, settings="", files=None, samples=SAMPLES, environment=None):
        self.home = Path(home)
        self.environment = (shared_state(Server.new_database()) if Server.new_database else {}) | (environment or {})
        self.port = 0
        self.process = self.http = None
        if samples:
            shutil.copytree(samples, self.home, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
        for name, text in {"aifu.toml": settings, **(files or {})}.items():
            self.write(name, text)
        self.ca = self.home / "certs/ca.pem"
        self.state = StateSettings(
            url=self.environment.get("AIFU_STATE__URL"), secret=self.environment.get("AIFU_STATE__SECRET")
        )
        self.accounts = Accounts(Home(self.home).data(), self.state)
        if not self.accounts.list():  # else it joins other servers
            self.add_account("first", scopes=["control", "data", "publish", "admin"])

    def __enter__(self):
        """It is killed at the end of the block, even if it failed to start."""
        return self

    def __exit__(self, *error):
        self.kill()

    def write(self, name, text):
        (self.home / name).parent.mkdir(parents=True, exist_ok=True)
        (self.home / name).write_text(textwrap.dedent(text))

    def add_account(self, name, **options):
        """Returns its headers. A running server takes up to 2 s to learn of it."""
        self.accounts.add(name, PASSWORD, **options)
        return self.bearer(name)

    def token(self, name="first", **options):
        return tokens.issue(self.accounts.token_key, self.accounts.get(name).caller, **{"ttl": 3600, **options})

    def bearer(self, name="first", **options):
        return {"Authorization": f"Bearer {self.token(name, **options)}"}

    def command(self, *words):
        state = [f"{name}={value}" for name, value in self.environment.items() if name.startswith("AIFU_STATE__")]
        return [
            *(["env", *state] if self.state.url and words[0] != "serve" else []),
            sys.executable,
            "-m",
            "aifu_server",
            *words,
            "--home",
            str(self.home),
        ]

    @property
    def log(self):
        return (self.home / "server.log").read_text()

    def start(self, *flags, prefix=()):
        """Started again, it keeps its port. `prefix` is a program to run it under."""
        if self.port:
            with suppress(OSError):  # the server will say so
                free_port(self.port)
        with (self.home / "server.log").open("a") as log:
            seen = len(self.log)
            self.process = subprocess.Popen(
                [*prefix, *self.command("serve", "--port", str(self.port), *flags)],
                stdout=log,
                stderr=log,
                env=os.environ | {"AIFU_SERVER__DRAIN_SECONDS": "2"} | self.environment,
                start_new_session=True,
            )

        def announced():
            found = re.search(r"serving at (\S+:(\d+))", self.log[seen:])
            assert found or self.process.poll() is None, self.log[seen:]
            return found

        self.url, port = until(announced, 120).groups()
        self.port = int(port)
        verify = self.tls() if self.ca.exists() else False
        self.http = httpx.Client(base_url=self.url, verify=verify, headers=self.bearer(), timeout=60, trust_env=False)
        return self

    def rows(self, query):
        """The rows of a query on its journal, in whichever database."""
        return sql(self.state.url, query) if self.state.url else stored(self.home, query)

    def tls(self):
        return ssl.create_default_context(cafile=self.ca)

    def kill(self):
        """`kill -9`, for the server and all that it started."""
        if self.process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
        if self.http:
            self.http.close()

    def stop(self):
        """Returns the exit status after SIGTERM."""
        self.process.terminate()
        return self.process.wait(30)

    def crash_and_restart(self):
        self.kill()
        return self.start()

    def controller(self, **options):
        """The path under which its routes are."""
        made = ok(self.http.post("/MPAI/AIFU/Controller", **options), 201).json()
        return f"{made['prefix']}/{made['id']}"

    def upload(self, name, *channels, **modules):
        description = {"channels": channels, "modules": modules}
        return self.http.post(f"{self.controller()}/Upload", json={"name": name, "description": description})

    def instance(self, workflow, controller=None, **options):
        controller = controller or self.controller()
        started = ok(self.http.post(f"{controller}/AIW/Start", json={"workflow": workflow, **options})).json()
        return Instance(self, f"{controller}/AIW/{started['id']}")

    def run(self, workflow, **inputs):
        return self.http.post(f"/aifu/v1/run/{workflow}", json={"inputs": inputs})

    def unanswered(self, method, path, body=None, **headers):
        """Sends a request whose client hangs up on leaving the block."""
        connection = http.client.HTTPSConnection("localhost", httpx.URL(self.url).port, context=self.tls())
        connection.request(method, path, body, self.bearer() | headers)
        return closing(connection)


class Instance:
    """Values go both ways as JSON."""

    def __init__(self, server, path):
        self.server, self.path = server, path

    def get(self, tail="", **options):
        return self.server.http.get(self.path + tail, **options)

    def post(self, tail, **options):
        return self.server.http.post(self.path + tail, **options)

    def status(self):
        return ok(self.get()).json()

    def send(self, port, value, **options):
        return self.post(f"/Input/{port}", json=value, **options)

    def read(self, port, **query):
        return self.get(f"/Output/{port}", params={"wait": 30, **query}, headers={"Accept": "application/json"})

    def receive(self, port, **query):
        return ok(self.read(port, **query)).json()


class Site(http.server.ThreadingHTTPServer):
    """Somebody else's web server, on loopback. `answer(request)` gives a status, a body and perhaps headers."""

    def __init__(self, answer=lambda request: (200, b"")):
        super().__init__(("127.0.0.1", 0), _Visit)
        self.answer = answer
        self.requests = []
        """Each has `command`, `path`, `headers` and `body`."""
        self.address = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.address}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        super().__exit__(*error)


class _Visit(http.server.BaseHTTPRequestHandler):
    def visit(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, body, *more = self.server.answer(self)
        self.server.requests.append(self)
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(more[0] if more else {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = visit

    def log_message(self, *words):
        pass


def stored(home, query):
    """The rows of a query on a home's journal."""
    with closing(sqlite3.connect(home / "data/state.db", timeout=30)) as database:
        return database.execute(query).fetchall()
