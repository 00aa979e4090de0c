"""HTTP requests as bytes, so that the very request that was checked is the one that loads."""

import http.client
import json
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from . import Failure

HOST = "127.0.0.1"


def request(method: str, path: str, headers: Mapping[str, str], body: bytes = b"") -> bytes:
    fields = {"Host": "localhost", **headers} | ({"Content-Length": str(len(body))} if body else {})
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    return f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + body


@dataclass(frozen=True)
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def ok(self) -> bytes:
        if self.status not in (200, 201):
            raise Failure(f"The answer was {self.status}: {self.body[:300]!r}")
        return self.body

    def json(self) -> Any:
        return json.loads(self.ok())


class Connection:
    def __init__(self, port: int, tls: ssl.SSLContext | None) -> None:
        plain = socket.create_connection((HOST, port), timeout=60)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = tls.wrap_socket(plain, server_hostname=HOST) if tls else plain

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.socket.close()

    def ask(self, message: bytes) -> Reply:
        self.socket.sendall(message)
        with http.client.HTTPResponse(self.socket) as response:
            response.begin()
            return Reply(response.status, response.headers, response.read())
