"""The results as Markdown."""

import os
import platform
import re
import ssl
import time
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import psutil

from . import Failure
from .plan import MAIN, ROWS, Figure, Row
from .results import Results

_UNITS = {"rate": "/s", "_ms": " ms", "_s": " s", "_mib": " MiB", "_kib": " KiB", "_percent": "%"}
_CHART = "![Throughput and idle memory of aifu, bare aiohttp and the peers](images/performance.svg)"
_BEGIN, _END = "<!-- results: written by `make bench` -->", "<!-- end of results -->"


def machine(libraries: Iterable[str], peers: Iterable[str]) -> str:
    found = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    hardware = f"{len(os.sched_getaffinity(0))} cores of {found[1] if found else platform.machine()}"
    software = [f"Python {platform.python_version()}", " ".join(ssl.OPENSSL_VERSION.split()[:2])]
    software += [*(f"{name} {version(name)}" for name in libraries), *peers]
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    return f"Measured on {time.strftime('%Y-%m-%d')} with {hardware} and {memory}, under Linux: {', '.join(software)}."


def number(value: float) -> str:
    return f"{value:,.{0 if abs(value) >= 100 else 1 if abs(value) >= 10 else 2}f}"


def unit(figure: Figure) -> str:
    return next(text for ending, text in _UNITS.items() if figure.name.removesuffix("_before").endswith(ending))


def _cells(results: Results, row: Row) -> list[str]:
    shown = [number(results.median(figure)) + unit(figure) for figure in row.figures]
    costs = [figure._replace(name=figure.name.replace("rate", "cpu_us")) for figure in row.figures]
    cpu = " : ".join(number(results.median(cost)) for cost in costs) if unit(row.ours) == "/s" else ""
    rounds = results.by_round(row)
    outcome = f"**{number(results.outcome(row))}{'' if row.other else unit(row.ours)}**"
    sign, bound = ("≥", row.least) if row.most is None else ("≤", row.most)
    target = "" if bound is None else f"{sign} {bound:,g}{'' if row.other else unit(row.ours)}"
    errors = results.errors(row)
    verdict = f"**{errors:,} errors**" if errors else {True: "met", False: "**missed**", None: ""}[results.met(row)]
    spread = f"{number(min(rounds))} to {number(max(rounds))}"
    return [row.label, *(shown if row.other else ["", ""]), cpu, outcome, spread, target, verdict]


def _table(results: Results, main: bool) -> str:
    rows = [row for group in results.groups if (group in MAIN) == main for row in ROWS[group]]
    head = "| What | aifu | Other | CPU, µs each | Result | By round | Target | |\n|---|--:|--:|--:|--:|--:|--:|---|\n"
    return head + "".join(f"|{'|'.join(_cells(results, row))}|\n" for row in rows) if rows else ""


def table(results: Results) -> str:
    machine = f"{results.machine} Rounds: {len(results.rounds)}, with loads of {results.seconds:g} s.\n"
    further = _table(results, main=False)
    folded = further and f"<details><summary>Further figures</summary>\n\n{further}\n</details>\n"
    return "\n".join(filter(None, (_table(results, main=True), folded, machine)))


def publish(results: Results, page: Path) -> None:
    head, begin, rest = page.read_text().partition(_BEGIN)
    _, end, tail = rest.partition(_END)
    if not end:
        raise Failure(f"{page} needs the lines {_BEGIN} and {_END}.")
    page.write_text(f"{head}{begin}\n\n{_CHART}\n\n{table(results)}\n{end}{tail}")
