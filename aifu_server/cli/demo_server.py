"""Runs a temporary server for `aifu demo`, as a child process with a home of its own."""

import base64
import http.client
import json
import os
import secrets
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aifu_server.cli import exit_on_sigterm
from aifu_server.model.errors import Unavailable

HOST = "127.0.0.1"
ACCOUNT = "demo"
AIFU = (sys.executable, "-m", "aifu_server")


@dataclass(frozen=True)
class Reply:
    """Holds a whole response."""

    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


class DemoServer:
    """Runs the server's process, and sends it requests that are signed in with the demo's account."""

    def __init__(self, home: str, environment: Mapping[str, str], password: str) -> None:
        self.port = _free_port()
        self.url = f"https://{HOST}:{self.port}"
        self.password = password
        self.ca = Path(home, "certs", "ca.pem")
        self._environment = environment
        self._command = [*AIFU, "serve", "--home", home, "--host", HOST, "--port", str(self.port)]
        self.child = self._spawn()

    def _spawn(self) -> subprocess.Popen[bytes]:
        quiet = subprocess.DEVNULL
        return subprocess.Popen(self._command, env=self._environment, stdin=quiet, stdout=quiet)

    def crash_and_restart(self) -> None:
        self.child.kill()
        self.child.wait()
        self.child = self._spawn()
        _wait_until_listening(self.child, self.port)

    def request(self, method: str, path: str, body: bytes | None = None, media: str | None = None) -> Reply:
        headers = {"Authorization": "Basic " + base64.b64encode(f"{ACCOUNT}:{self.password}".encode()).decode()}
        if media:
            headers["Content-Type"] = media
        tls = ssl.create_default_context(cafile=self.ca)
        with closing(http.client.HTTPSConnection(HOST, self.port, context=tls, timeout=120)) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())


@contextmanager
def demo_server(module_settings: Mapping[str, Mapping[str, Any]]) -> Iterator[DemoServer]:
    """Serves the examples. The server's errors and progress bars go to this process's standard error."""
    exit_on_sigterm()  # or the server would be left running
    # The user's own settings must not change where this server listens or whom it lets in.
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith("AIFU_")}
    password = secrets.token_urlsafe()
    with tempfile.TemporaryDirectory(prefix="aifu-demo-") as home:
        Path(home, "aifu.toml").write_text(_settings_file(module_settings), "utf-8")
        add_user = [*AIFU, "user", "add", ACCOUNT, "--password-stdin", "--home", home]
        if subprocess.run(add_user, input=password, text=True, env=environment, stdout=subprocess.DEVNULL).returncode:
            raise Unavailable("The demo's account could not be made, for the reason above.")
        server = DemoServer(home, environment, password)
        try:
            _wait_until_listening(server.child, server.port)
            yield server
        finally:
            server.child.terminate()
            with suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
                server.child.wait(5)
            server.child.kill()
            server.child.wait()


def _settings_file(module_settings: Mapping[str, Mapping[str, Any]]) -> str:
    # The examples' settings are strings and numbers, which JSON writes as TOML does.
    def toml(value: object) -> str:
        return json.dumps(value, ensure_ascii=False, default=str)

    # Other log lines would interrupt the walk-through.
    lines = ['log.level = "error"']
    for module, settings in module_settings.items():
        lines += [f"modules.{toml(module)}.settings.{toml(key)} = {toml(value)}" for key, value in settings.items()]
    return "\n".join(lines)


def _free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def _wait_until_listening(child: subprocess.Popen[bytes], port: int) -> None:
    deadline = time.monotonic() + 60
    while child.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((HOST, port), 1):
            return
        time.sleep(0.05)
    raise Unavailable("The demo's server did not start. Run `aifu serve` to see why.")
