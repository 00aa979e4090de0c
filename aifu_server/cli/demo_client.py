"""Implements the demo's client, which uses only the standard's routes and prints each request."""

import json
import os
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from aifu_server.cli.demo_server import DemoServer, Reply
from aifu_server.model.errors import Unavailable

ROOT = "/MPAI/AIFU"
BOLD, DIM, GREEN = "1", "2", "32"


def styled(text: str, style: str) -> str:
    return f"\x1b[{style}m{text}\x1b[0m" if sys.stdout.isatty() and not os.environ.get("NO_COLOR") else text


def step(title: str) -> None:
    print(f"\n{styled(title, BOLD)}", flush=True)


def show(text: str) -> None:
    indent = " " * 8
    print(styled(textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=indent), GREEN), flush=True)


class Client:
    """Calls the demo's server, and prints each path as the manual writes it, with `{prefix}`, `{cid}` and `{wid}`."""

    def __init__(self, server: DemoServer) -> None:
        self._server = server
        self._ids: dict[str, str] = {}

    @contextmanager
    def controller(self) -> Iterator[None]:
        step("Create a controller")
        made = self._call("POST", f"{ROOT}/Controller").json()
        self._ids = {"cid": made["id"], "prefix": made.get("prefix", ROOT)}
        yield
        step("Delete the controller")
        self._call("DELETE", "{prefix}/Controller/{cid}")

    @contextmanager
    def instance(self, workflow: str) -> Iterator[None]:
        step(f"Discover and start {workflow}")
        self._call("POST", "{prefix}/{cid}/Workflow", {"name": workflow})
        started = self._call("POST", "{prefix}/{cid}/AIW/Start", {"workflow": workflow}).json()
        self._ids["wid"] = started["id"]
        show(started["state"])
        yield
        step(f"Stop {workflow}")
        self.change("Stop")

    def change(self, action: str) -> None:
        show(self._call("GET", "{prefix}/{cid}/AIW/{wid}/" + action).json()["state"])

    def send(self, port: str, message: bytes) -> None:
        self._call("POST", "{prefix}/{cid}/AIW/{wid}/Input/" + port, message)

    def has_output(self, port: str) -> bool:
        """Returns whether a message comes on the port within half a second, and consumes it."""
        return self._call("GET", "{prefix}/{cid}/AIW/{wid}/Output/" + port + "?wait=0.5").status == 200

    def receive(self, port: str) -> bytes | None:
        """Returns the next message, or None if this exchange has no more. It waits however long a download takes."""
        while True:
            reply = self._call("GET", "{prefix}/{cid}/AIW/{wid}/Output/" + port + "?wait=60")
            if reply.headers.get("AIFU-Reason") != "timeout":
                return reply.body if reply.status == 200 else None

    def _call(self, method: str, path: str, body: bytes | dict[str, Any] | None = None) -> Reply:
        target = path.format_map(self._ids)
        if isinstance(body, dict):
            reply = self._server.request(method, target, json.dumps(body).encode(), "application/json")
        else:
            reply = self._server.request(method, target, body, None if body is None else "MPAI/port-data")
        outcome = f"{reply.status} {reply.headers.get('AIFU-Reason', '')}".strip()
        print(styled(f"  {method:<6} {path.partition('?')[0]:<50} {outcome}", DIM), flush=True)
        if reply.status >= 400:
            raise Unavailable(reply.json()["detail"])
        return reply
