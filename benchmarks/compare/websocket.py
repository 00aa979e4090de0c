"""A WebSocket load on a raw socket. A library's client would spend more on a frame than the server does."""

import base64
import json
import os
import time

from . import Failure, Figures
from .load import WARM_SECONDS, Meter
from .servers import Server
from .trials import start_instances
from .wire import Connection, request
from .workload import CONNECTIONS, SMALL

_WHOLE_TEXT, _MASKED = 0x81, 0x80  # every frame here is under 126 bytes, so its length fits the second byte
_VALUE = b'"port":"Result","value":"%b"}' % SMALL.answer
_DONE = b'"done":true}'


def pipelined(server: Server, seconds: float) -> Figures:
    """One socket, with as many exchanges under way as the other loads have connections."""
    instance = start_instances(server, 1)[0]
    with server.connect() as connection:
        if (reply := connection.ask(handshake(server, instance))).status != 101:
            raise Failure(f"The WebSocket was refused with {reply.status}: {reply.body[:300]!r}")
        _pump(connection, WARM_SECONDS)
        meter, began = Meter(server), time.perf_counter()
        exchanges = _pump(connection, seconds)
        meter.stop()
        return meter.figures(exchanges / (time.perf_counter() - began))


def handshake(server: Server, instance: str) -> bytes:
    key = base64.b64encode(os.urandom(16)).decode()
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Key": key, "Sec-WebSocket-Version": "13"}
    return request("GET", f"{instance}/Stream", {**server.recipe.headers, **upgrade})


def frame(message: object) -> bytes:
    payload = json.dumps(message).encode()
    mask = os.urandom(4)
    masked = bytes(byte ^ mask[index % 4] for index, byte in enumerate(payload))
    return bytes([_WHOLE_TEXT, _MASKED | len(payload)]) + mask + masked


def _pump(connection: Connection, seconds: float) -> int:
    """How many exchanges it ran. Any frame but the right value or its `done` ends the run."""
    ask, deadline = frame({"inputs": {"Text": SMALL.text.decode()}}), time.perf_counter() + seconds
    sent = values = done = 0
    data = b""
    while (going := time.perf_counter() < deadline) or done < sent:
        if going and (room := CONNECTIONS - (sent - done)):
            connection.socket.sendall(ask * room)
            sent += room
        if not (more := connection.socket.recv(1 << 16)):
            raise Failure("The server closed the WebSocket.")
        data, start = data + more, 0
        while start + 2 <= len(data) and (end := start + 2 + data[start + 1]) <= len(data):
            if values == done and data.endswith(_VALUE, start, end):
                values += 1
            elif values > done and data.endswith(_DONE, start, end):
                done += 1
            else:
                raise Failure(f"A frame is wrong: {data[start : start + 300]!r}")
            start = end
        data = data[start:]
    return done
