"""What is measured on which server, and the target for each ratio."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from . import Figures, models, real, trials, websocket
from .peers import PEERS
from .servers import Recipe, Server
from .subjects import IN_PROCESSES, WITH_DOCUMENTS, Template

WITH_MODELS = "aifu, models"
REAL, BENTO = "aifu, real work", "BentoML, real work"

SUBJECTS: dict[str, Callable[[Template, Path], Recipe]] = {
    "floor": partial(Template.floor, tls=True),
    "aifu": partial(Template.aifu, tls=True),
    "aifu, growing": partial(Template.aifu, tls=True),
    "floor, plain": partial(Template.floor, tls=False),
    "aifu, plain": partial(Template.aifu, tls=False),
    "aifu, processes": partial(Template.aifu, tls=False, settings=IN_PROCESSES),
    "aifu, two workers": partial(Template.aifu, tls=False, workers=2),
    REAL: partial(Template.aifu, tls=False, more="real work"),
    **{name: peer.recipe for name, peer in PEERS.items()},
    WITH_MODELS: partial(Template.aifu, tls=True, settings=WITH_DOCUMENTS, more="models"),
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
    "events": real.events,
    "first token": real.first_token,
    "socket tokens": real.socket_tokens,
    "records": real.records,
    "photo": real.photo,
    "jobs": real.jobs,
    "large": trials.large,
    "beside large": trials.beside_large,
    "growth": trials.growth,
    "speech": models.speech,
    "chat": models.chat,
    "labels": models.labels,
    "short": models.short_sentences,
    "mixed": models.mixed_sentences,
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
_FIRST = Figure(REAL, "first token", "p50_ms")


def _both(label: str, trial: str, name: str, least: float | None = None, most: float | None = None) -> Row:
    return Row(label, Figure("aifu", trial, name), Figure("floor", trial, name), least, most)


def _change(label: str, subject: str, trial: str, least: float | None = None) -> Row:
    return Row(label, Figure(subject, trial), Figure(subject, trial, "rate_before"), least)


def _peer(label: str, ours: Figure, peer: str, least: float | None = None) -> Row:
    return Row(f"{label} against {peer}", ours, Figure(peer), least)


ROWS: dict[str, list[Row]] = {
    "photo": [
        Row("A 1080p JPEG against LitServe", Figure(REAL, "photo"), Figure("LitServe, photo", "photo"), least=1),
    ],
    "records": [Row("1,000 records against BentoML", Figure(REAL, "records"), Figure(BENTO, "records"), least=1)],
    "tokens": [
        *(
            Row(f"Tokens by {way} against {name}", Figure(REAL, trial), Figure(other, "events"), least)
            for name, other, least in (("BentoML", BENTO, 5), ("the floor", "floor, plain", 0.5))
            for way, trial in (("events", "events"), ("WebSocket", "socket tokens"))
        ),
        Row("The first token against BentoML", _FIRST, _FIRST._replace(subject=BENTO), most=1),
    ],
    "jobs": [Row("Jobs against DBOS", Figure(REAL, "jobs"), Figure("DBOS"), least=8)],
    "run": [_both("64 bytes by `/run` against the floor", "run", "rate", least=0.75)],
    "workers": [_peer("Two workers", Figure("aifu, two workers"), "mosec, one worker, batched", least=0.7)],
    "durable": [Row("Input then Output, durable, against the floor", Figure("aifu", "durable"), _FLOOR, least=0.25)],
    "examples": [
        Row(f"What serving adds to the {name} example", Figure(WITH_MODELS, trial, "added_percent"), most=3)
        for name, trial in (("chat", "chat"), ("image", "labels"), ("speech", "speech"))
    ],
    "idle": [Row("Idle memory", _MEMORY, most=65)],
    "async": [Row("`/run` with `async def` modules against the floor", Figure("aifu", "async"), _FLOOR, least=0.8)],
    "plain": [Row("Plain `/run` against the plain floor", _PLAIN, Figure("floor, plain"))],
    "peers": [
        _peer("Plain `/run`", _PLAIN, "mosec, three stages", least=1.5),
        _peer("Plain `/run`", _PLAIN, "KServe", least=2.5),
        _peer("Plain `/run`", _PLAIN, "LitServe", least=5),
        _peer("Plain `/run`", _PLAIN, "BentoML", least=5),
        _peer("Plain `/run`", _PLAIN, "mosec, one worker"),
        _peer("Plain `/run`", _PLAIN, "mosec, one worker, batched"),
        _peer("Plain `/run`", _PLAIN, "mosec, three stages, batched"),
    ],
    "websocket": [
        _peer("Plain WebSocket, pipelined,", Figure("aifu, plain", "websocket"), "mosec, one worker", least=1),
        _peer("WebSocket, pipelined,", Figure("aifu", "websocket"), "mosec, one worker", least=1),
    ],
    "processes": [_peer("Plain `/run` in worker processes", Figure("aifu, processes"), "mosec, three stages", least=1)],
    "latency": [_both("Median wait at one connection against the floor", "latency", "p50_ms", most=2)],
    "auth": [
        Row("Basic against Bearer", Figure("aifu", "basic"), _BEARER, least=0.85),
        Row("Digest against Bearer", Figure("aifu", "digest"), _BEARER, least=0.85),
    ],
    "large": [
        _both("1 MiB messages against the floor", "large", "rate", least=0.8),
        _both("Median wait of small requests beside them against the floor", "beside large", "p50_ms"),
        Row("Longest wait of small requests beside them", Figure("aifu", "beside large", "slowest_ms"), most=1000),
    ],
    "start": [_both("Time to the first answer against the floor", "idle", "start_s", most=2.5)],
    "memory": [
        Row(f"Idle memory against {peer}", _MEMORY, _MEMORY._replace(subject=peer), most=1)
        for peer in ("mosec, one worker", "KServe", "LitServe", "BentoML")
    ],
    "growth": [
        Row("Memory for each of 10,000 idle instances", Figure("aifu, growing", "growth", "instance_kib"), most=20),
        _change("`/run` with them and 1,000 waiting readers against none", "aifu, growing", "growth", least=0.9),
    ],
    "batching": [
        _change("MiniLM on 12 words, batched against not", WITH_MODELS, "short", least=1.8),
        _change("MiniLM on 4 to 60 words, batched against not", WITH_MODELS, "mixed"),
    ],
}

MAIN = ("photo", "records", "tokens", "jobs", "run", "workers", "durable", "examples", "idle")
"""The groups of the first table."""
