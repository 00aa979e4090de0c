"""Loads a server with wrk, and meters what that costs."""

import json
import operator
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from . import HERE, Failure, Figures
from .servers import Server
from .wire import HOST
from .workload import CONNECTIONS

WARM_SECONDS = 0.5


@dataclass(frozen=True)
class Load:
    scripts: Sequence[Sequence[bytes]]
    """For each of wrk's threads, the requests that it sends in turn, over and over."""
    answers: Sequence[bytes]
    """One for each request of an exchange."""
    connections: int = CONNECTIONS


class Meter:
    """The CPU time of the server, and of the client that loads it, from now until `stop`."""

    def __init__(self, server: Server, client: psutil.Process | None = None) -> None:
        self._server, self._client = server, client or psutil.Process()
        self._began = self._ended = self._read()

    def _read(self) -> tuple[float, float, float]:
        return time.monotonic(), self._server.cpu_seconds(), sum(self._client.cpu_times()[:2])

    def stop(self) -> None:
        self._ended = self._read()

    def figures(self, rate: float, errors: int = 0) -> Figures:
        if not rate:
            raise Failure(f"No exchange succeeded, and {errors} failed. On a busy machine, raise --seconds.")
        seconds, server, client = map(operator.sub, self._ended, self._began)
        cpu_us = server / (rate * seconds) * 1e6
        return {"rate": rate, "cpu_us": cpu_us, "client_cores": client / seconds, "errors": errors}


def measure(server: Server, seconds: float, make: Callable[[float], Load], warm: float = WARM_SECONDS) -> Figures:
    """Checks the answer, then loads. `make` gives a fresh load for each, which must last so many seconds."""
    first = make(0)
    with server.connect() as connection:
        for message, answer in zip(first.scripts[0], first.answers, strict=False):
            if (body := connection.ask(message).ok()) != answer:
                raise Failure(f"The answer to {message[:80]!r} is wrong: {body[:200]!r}")
    load = make(warm + seconds)
    with tempfile.TemporaryDirectory() as folder:
        _write_records(Path(folder, "answers"), load.answers)
        for number, script in enumerate(load.scripts, 1):
            _write_records(Path(folder, f"requests-{number}"), script)
        meter, counted = _wrk(server, load, folder, warm, seconds)
    figures = meter.figures(counted["right"] / len(load.answers) / seconds, counted["errors"])
    if waits := sorted(counted["waits"]):
        ranks = {"p50_ms": len(waits) // 2, "p99_ms": len(waits) * 99 // 100, "slowest_ms": -1}
        figures |= {name: waits[rank] * 1000 for name, rank in ranks.items()}
    return figures


def _wrk(server: Server, load: Load, folder: str, warm: float, seconds: float) -> tuple[Meter, Any]:
    url = f"{'https' if server.recipe.tls else 'http'}://{HOST}:{server.port}"
    options = [f"-t{len(load.scripts)}", f"-c{load.connections}", "-d10m", "--timeout=60s", f"-s{HERE}/load.lua"]
    opens = time.monotonic() + warm
    arguments = [folder, str(load.connections), str(opens), str(opens + seconds)]
    with psutil.Popen(["wrk", *options, url, *arguments], stdout=subprocess.PIPE) as wrk:
        try:
            time.sleep(max(0, opens - time.monotonic()))
            meter = Meter(server, wrk)
            time.sleep(max(0, opens + seconds - time.monotonic()))
            meter.stop()
        finally:
            wrk.send_signal(signal.SIGINT)  # its own duration is in whole seconds
        printed = wrk.communicate()[0]
    if wrk.returncode:
        raise Failure(f"wrk failed: {printed.decode()}")
    return meter, json.loads(printed.splitlines()[-1])


def _write_records(file: Path, records: Iterable[bytes]) -> None:
    file.write_bytes(b"".join(b"%d\n%b" % (len(record), record) for record in records))
