"""The measurements on the three stages. Each takes a running server and how many seconds to load it."""

import base64
import hashlib
import json
import re
import ssl
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPMessage
from itertools import count, islice

from . import Failure, Figures
from .load import Load, measure
from .servers import Server
from .subjects import ACCOUNT, PASSWORD, RUN
from .wire import Connection, request
from .workload import CONNECTIONS, JSON, LARGE, SMALL, TEXT, Message

IDLE_INSTANCES = 10_000
WAITING_READERS = 1_000

_SETTLE_SECONDS = 0.5
_LARGE_WARM_SECONDS = 1
_MOST_PER_SECOND = 40_000  # past this, a script of Digest answers runs out, and the repeats count as errors


def idle(server: Server, seconds: float) -> Figures:
    time.sleep(_SETTLE_SECONDS)
    return {"start_s": server.first_answer_seconds, "memory_mib": server.memory_bytes() / 2**20}


def throughput(server: Server, seconds: float, connections: int = CONNECTIONS) -> Figures:
    return measure(server, seconds, lambda _: Load([[server.recipe.probe]], [server.recipe.answer], connections))


def latency(server: Server, seconds: float) -> Figures:
    return throughput(server, seconds, connections=1)


def _run(server: Server, workflow: str, message: Message, connections: int = CONNECTIONS) -> Load:
    sent = request("POST", RUN + workflow, {**server.recipe.headers, **TEXT}, message.text)
    return Load([[sent]], [message.answer], connections)


def coroutines(server: Server, seconds: float) -> Figures:
    return measure(server, seconds, lambda _: _run(server, "async-chain", SMALL))


def large(server: Server, seconds: float) -> Figures:
    """For longer, as these are answered in waves, and a few of those make a coarse count."""
    return measure(server, seconds + 2, lambda _: _run(server, "chain", LARGE), _LARGE_WARM_SECONDS)


def beside_large(server: Server, seconds: float) -> Figures:
    """The waits of one connection with small messages, while the others carry large ones."""
    with ThreadPoolExecutor() as pool:
        background = pool.submit(large, server, seconds)
        small = _run(server, "chain", SMALL, connections=1)
        figures = measure(server, seconds + 1, lambda _: small, _LARGE_WARM_SECONDS + 0.5)
    waits = {name: value for name, value in figures.items() if name.endswith("_ms")}
    return waits | {"errors": figures["errors"] + background.result()["errors"]}


def start_instances(server: Server, number: int, workflow: str = "chain") -> list[str]:
    """Their paths."""
    headers = {**server.recipe.headers, **JSON}
    made = server.ask(request("POST", "/MPAI/AIFU/Controller", headers)).json()
    root = f"{made['prefix']}/{made['id']}/AIW"
    start = request("POST", f"{root}/Start", headers, json.dumps({"workflow": workflow}).encode())
    return [f"{root}/{reply.json()['id']}" for reply in server.ask_all([start] * number)]


def _read(server: Server, instance: str) -> bytes:
    return request("GET", f"{instance}/Output/Result?wait=300", {**server.recipe.headers, "Accept": "text/plain"})


def durable(server: Server, seconds: float) -> Figures:
    """Each connection has an instance of its own, and so a thread of wrk, which keeps its two requests in turn."""

    def script(instance: str) -> list[bytes]:
        sent = request("POST", f"{instance}/Input/Text", {**server.recipe.headers, **TEXT}, SMALL.text)
        return [sent, _read(server, instance)]

    def make(_: float) -> Load:
        return Load([script(instance) for instance in start_instances(server, CONNECTIONS)], [b"{}", SMALL.answer])

    return measure(server, seconds, make)


def _signed(server: Server, seconds: float, sign: Callable[[], Iterator[str]]) -> Figures:
    """Every request is made in advance, whatever the scheme, so that the client does the same work for each."""

    def make(lasting: float) -> Load:
        signatures = islice(sign(), 1 + int(lasting * _MOST_PER_SECOND))
        script = [request("POST", RUN + "chain", {"Authorization": each, **TEXT}, SMALL.text) for each in signatures]
        return Load([script], [SMALL.answer])

    return measure(server, seconds, make)


def bearer(server: Server, seconds: float) -> Figures:
    return _signed(server, seconds, lambda: (server.recipe.headers["Authorization"] for _ in count()))


def basic(server: Server, seconds: float) -> Figures:
    header = "Basic " + base64.b64encode(f"{ACCOUNT}:{PASSWORD}".encode()).decode()
    return _signed(server, seconds, lambda: (header for _ in count()))


def digest(server: Server, seconds: float) -> Figures:
    uri = RUN + "chain"

    def sha(text: str) -> str:
        return hashlib.sha256(text.encode()).hexdigest()

    def sign() -> Iterator[str]:
        # With as many nonces as connections, no count arrives so late that the replay window has passed it.
        challenges = [_challenge(reply.headers) for reply in server.ask_all([request("POST", uri, {})] * CONNECTIONS)]
        secret, target = sha(f"{ACCOUNT}:{challenges[0]['realm']}:{PASSWORD}"), sha(f"POST:{uri}")
        for number in count(1):
            nc, cnonce = f"{number:08x}", f"{number:016x}"
            for challenge in challenges:
                response = sha(f"{secret}:{challenge['nonce']}:{nc}:{cnonce}:auth:{target}")
                yield (
                    f'Digest username="{ACCOUNT}", realm="{challenge["realm"]}", nonce="{challenge["nonce"]}", '
                    f'uri="{uri}", algorithm=SHA-256, qop=auth, nc={nc}, cnonce="{cnonce}", response="{response}"'
                )

    return _signed(server, seconds, sign)


def _challenge(headers: HTTPMessage) -> dict[str, str]:
    offers = [each for each in headers.get_all("WWW-Authenticate", []) if each.startswith("Digest ")]
    return dict(re.findall(r'(\w+)="([^"]*)"', offers[0]))


def growth(server: Server, seconds: float) -> Figures:
    """The server is fresh, or the instances would move into memory that earlier loads had freed."""
    before = throughput(server, seconds)
    empty = server.memory_bytes()
    instances = start_instances(server, IDLE_INSTANCES)
    each_kib = (server.memory_bytes() - empty) / IDLE_INSTANCES / 1024
    with ExitStack() as stack:
        readers = [stack.enter_context(server.connect()) for _ in range(WAITING_READERS)]
        for reader, instance in zip(readers, instances, strict=False):
            reader.socket.sendall(_read(server, instance))
        after = throughput(server, seconds)
        if gone := sum(not _waiting(reader) for reader in readers):
            raise Failure(f"{gone} of the readers did not wait.")
    return after | {
        "errors": before["errors"] + after["errors"],
        "rate_before": before["rate"],
        "cpu_us_before": before["cpu_us"],
        "instance_kib": each_kib,
    }


def _waiting(reader: Connection) -> bool:
    reader.socket.setblocking(False)
    try:
        reader.socket.recv(1)
    except ssl.SSLWantReadError:
        return True
    return False
