"""What is measured on which server, and the target for each ratio."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import Figures, trials, websocket
from .servers import Recipe, Server
from .subjects import IN_PROCESSES, Template

SUBJECTS: dict[str, Callable[[Template, Path], Recipe]] = {
    "floor": partial(Template.floor, tls=True),
    "aifu": partial(Template.aifu, tls=True),
    "aifu, growing": partial(Template.aifu, tls=True),
    "floor, plain": partial(Template.floor, tls=False),
    "aifu, plain": partial(Template.aifu, tls=False),
    "aifu, processes": partial(Template.aifu, tls=False, settings=IN_PROCESSES),
}

# A server's trials run in this order: idle while it is fresh, and large messages, which swell the heap, last.
TRIALS: dict[str, Callable[[Server, float], Figures]] = {
    "idle": trials.idle,
    "run": trials.throughput,
    "async": trials.coroutines,
    "latency": trials.latency,
    "basic": trials.basic,
    "bearer": trials.bearer,
    "digest": trials.digest,
    "websocket": websocket.pipelined,
    "durable": trials.durable,
    "large": trials.large,
    "beside large": trials.beside_large,
    "growth": trials.growth,
}


class Figure(NamedTuple):
    subject: str
    trial: str = "run"
    name: str = "rate"


@dataclass(frozen=True)
class Row:
    """The bounds are on the ratio; or on aifu's own figure, if there is no other."""

    label: str
    ours: Figure
    other: Figure | None = None
    least: float | None = None
    most: float | None = None

    @property
    def figures(self) -> list[Figure]:
        return [self.ours, self.other] if self.other else [self.ours]


_FLOOR, _PLAIN, _BEARER = Figure("floor"), Figure("aifu, plain"), Figure("aifu", "bearer")
_MEMORY = Figure("aifu", "idle", "memory_mib")


def _both(label: str, trial: str, name: str, least: float | None = None, most: float | None = None) -> Row:
    return Row(label, Figure("aifu", trial, name), Figure("floor", trial, name), least, most)


ROWS: dict[str, list[Row]] = {
    "run": [
        _both("`/run` against the floor", "run", "rate", least=0.6),
        Row("`/run`, `async def` modules, against the floor", Figure("aifu", "async"), _FLOOR, least=0.8),
    ],
    "durable": [Row("Input then Output, durable, against the floor", Figure("aifu", "durable"), _FLOOR, least=0.25)],
    "plain": [Row("Plain `/run` against the plain floor", _PLAIN, Figure("floor, plain"))],
    "latency": [_both("Median wait at one connection, against the floor", "latency", "p50_ms", most=2)],
    "auth": [
        Row("Basic against Bearer", Figure("aifu", "basic"), _BEARER, least=0.85),
        Row("Digest against Bearer", Figure("aifu", "digest"), _BEARER, least=0.85),
    ],
    "large": [
        _both("1 MiB messages against the floor", "large", "rate", least=0.8),
        _both("Median wait of small requests beside them, against the floor", "beside large", "p50_ms"),
        Row("Longest wait of small requests beside them", Figure("aifu", "beside large", "slowest_ms"), most=1000),
    ],
    "start": [
        Row("Idle memory", _MEMORY, most=70),
        _both("Time to the first answer, against the floor", "idle", "start_s", most=2.5),
    ],
    "growth": [
        Row("Memory for each of 10,000 idle instances", Figure("aifu, growing", "growth", "instance_kib"), most=20),
        Row(
            "`/run` with them and 1,000 waiting readers, against none",
            Figure("aifu, growing", "growth"),
            Figure("aifu, growing", "growth", "rate_before"),
            least=0.9,
        ),
    ],
}
