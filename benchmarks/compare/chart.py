"""The chart: every server's throughput and memory, side by side."""

from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.layout_engine import ConstrainedLayoutEngine

from .peers import PEERS
from .plan import BENTO, REAL, Figure
from .report import number
from .results import Results

_OURS, _FLOOR, _PEER, _INK = "#1f6feb", "#c4cad1", "#6e7781", "#1f2328"

_SMALL = [name for name, peer in PEERS.items() if not peer.requests and name != "DBOS"]
"""The peers that serve the three stages and store nothing."""

_PANELS = {
    "A 1080p JPEG through two modules: per second": {
        "aifu": Figure(REAL, "photo"),
        "LitServe, two workers": Figure("LitServe, photo", "photo"),
    },
    "1,000 records through two modules: per second": {
        "aifu": Figure(REAL, "records"),
        "BentoML": Figure(BENTO, "records"),
    },
    "Tokens per second": {
        "aifu, events": Figure(REAL, "events"),
        "aifu, WebSocket": Figure(REAL, "socket tokens"),
        "bare aiohttp, async": Figure("floor, plain", "events"),
        "BentoML": Figure(BENTO, "events"),
    },
    "Durable jobs per second": {"aifu": Figure(REAL, "jobs"), "DBOS": Figure("DBOS")},
    "64 bytes through three modules: per second": {
        "aifu": Figure("aifu, plain"),
        "aifu, two workers": Figure("aifu, two workers"),
        "bare aiohttp": Figure("floor, plain"),
        **{name: Figure(name) for name in _SMALL},
    },
    "Idle memory: MiB, less is better": {
        "aifu": Figure("aifu", "idle", "memory_mib"),
        "bare aiohttp": Figure("floor", "idle", "memory_mib"),
        **{name: Figure(name, "idle", "memory_mib") for name in _SMALL},
    },
}


def draw(results: Results, file: Path) -> None:
    """Of what was measured. The file's ending chooses the format."""
    panels = {
        title: measured
        for title, bars in _PANELS.items()
        if (measured := {label: figure for label, figure in bars.items() if results.has(figure)})
    }
    heights = [len(bars) + 1 for bars in panels.values()] or [1]
    # A fixed salt and no date, so that equal figures make an equal file.
    with matplotlib.rc_context({"svg.hashsalt": "aifu", "font.size": 10, "text.color": _INK}):
        canvas = Canvas((8, 0.25 * sum(heights) + 2), layout=ConstrainedLayoutEngine(h_pad=0.1, w_pad=0.15))
        grid = canvas.add_gridspec(len(heights), height_ratios=heights)
        for index, (title, bars) in enumerate(panels.items()):
            _panel(canvas.add_subplot(grid[index]), results, title, bars)
        note = f"Plain HTTP. Bars: the median of {len(results.rounds)}. Lines: the range."
        canvas.supxlabel(note, fontsize=9, color=_PEER)
        canvas.savefig(file, metadata={"Date": None, "Creator": None})


def _panel(axes: Axes, results: Results, title: str, bars: dict[str, Figure]) -> None:
    best_last = sorted(bars.items(), key=lambda bar: results.median(bar[1]) * (1 if bar[1].name == "rate" else -1))
    for place, (_, figure) in enumerate(best_last):
        median, values = results.median(figure), results.values(figure)
        colour = _PEER if figure.subject in PEERS else _OURS if figure.subject.startswith("aifu") else _FLOOR
        axes.barh(place, median, 0.7, color=colour)
        axes.plot([min(values), max(values)], [place, place], color=_INK, linewidth=0.8)
        axes.annotate(number(median), (max(values), place), (5, 0), textcoords="offset points", va="center")
    axes.set_title(title, loc="left", fontweight="bold", fontsize=11)
    axes.set_yticks(range(len(best_last)), [label for label, _ in best_last])
    axes.set_xticks([])
    axes.set_xmargin(0.12)
    axes.set_ylim(-0.6, len(best_last) - 0.4)
    axes.tick_params(length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
