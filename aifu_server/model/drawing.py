"""Draws a graph from left to right, as Mermaid or SVG. A stream is a thick line, a delayed channel a dashed one."""

import json
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape
from itertools import pairwise

from aifu_server.model.graph import BOUNDARY, Graph, Node, Port, Source

_LONGEST = 40
# Mermaid reads labels as Markdown, where an underscore is harmless only inside a word.
_MARKUP = re.compile(r"[^\w ./?-]|(?<![^\W_])_|_(?![^\W_])")
_LETTER, _ROW, _PADDING, _GAP_X, _GAP_Y, _MARGIN = 7.3, 20, 12, 64, 22, 16
_MAX_WAYPOINTS = 20_000
# All text has its own background and the lines are mid-tones, so the picture suits light and dark pages.
_LINE, _STREAM, _DELAY = "#8391a7", "#1f9bb5", "#d1862b"
_INPUT, _MODULE, _OUTPUT, _BODY, _INK = "#23785a", "#3b5bbf", "#8548b0", "#f3f6fc", "#1d2738"


def _short(text: str) -> str:
    """Shortens a label, and blanks the characters that XML forbids or that would end a line of Mermaid."""
    text = text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _caption(port: Port) -> list[str]:
    return [_short(port.name) + "?" * port.optional, _short(port.type.text)]


def _heading(label: str, module: str) -> list[str]:
    return [_short(label)] if label == module else [_short(label), _short(module)]


def _input(node: Node, port: int) -> str:
    """Returns an input's name, with its fixed value if it has one."""
    value = f" = {json.dumps(node.values[port], ensure_ascii=False)}" if port in node.values else ""
    return _short(node.signature.inputs[port].name + value)


def _channels(graph: Graph) -> Iterator[tuple[Source, int, int]]:
    """Yields each channel as its source, its target node and its target port."""
    for node, feeds in [*enumerate(node.feeds for node in graph.nodes), (BOUNDARY, graph.results)]:
        for port, feed in enumerate(feeds):
            yield from ((source, node, port) for source in feed)


def mermaid(graph: Graph) -> str:
    def plain(text: str) -> str:
        return _MARKUP.sub(lambda found: f"#{ord(found[0])};", text)

    def label(lines: list[str]) -> str:
        return '"' + "<br>".join(map(plain, lines)) + '"'

    lines = [f"in{index}([{label(_caption(port))}])" for index, port in enumerate(graph.inputs)]
    for index, use in enumerate(graph.nodes):
        fixed = [_input(use, port) for port in sorted(use.values)]
        lines.append(f"m{index}[{label(_heading(use.label, use.signature.name) + fixed)}]")
    lines += [f"out{index}([{label(_caption(port))}])" for index, port in enumerate(graph.outputs)]
    for source, node, port in _channels(graph):
        start, end, names = f"in{source.port}", f"out{port}", []
        if source.node != BOUNDARY:
            start = f"m{source.node}"
            names.append(graph.nodes[source.node].signature.outputs[source.port].name)
        if node != BOUNDARY:
            end = f"m{node}"
            names.append(graph.nodes[node].signature.inputs[port].name)
        arrow = "-.->" if source.delayed else "==>" if graph.scope_of(source) else "-->"
        words = '|"' + " → ".join(plain(_short(name)) for name in names) + '"|' if names else ""
        lines.append(f"{start} {arrow}{words} {end}")
    return "flowchart LR\n" + "".join(f"    {line}\n" for line in lines)


@dataclass(eq=False)
class _Box:
    """Represents a module or a workflow's port. With no heading, it is a waypoint where a channel crosses a column."""

    column: int
    heading: list[str] = field(default_factory=list)
    colour: str = ""
    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    feeders: list[tuple["_Box", int, int]] = field(default_factory=list)
    """Lists the boxes that feed this one, each as (box, its output's row, this box's input row)."""
    node: int | None = None
    """Is a module's index in the graph, by which the console finds its box."""
    x: float = 0
    y: float = 0
    width: float = 0

    @property
    def head(self) -> int:
        return 16 * len(self.heading) + 12 if self.heading else 0

    @property
    def height(self) -> int:
        rows = max(len(self.inputs), len(self.outputs))
        return self.head + (rows * _ROW + 8 if rows else 0)

    def row(self, index: int) -> float:
        return self.y + (self.head + 4 + (index + 0.5) * _ROW if self.inputs or self.outputs else self.height / 2)

    def least_width(self) -> float:
        rows = _width(self.inputs) + _PADDING + _width(self.outputs)
        return round(max(_width(self.heading), rows) + 2 * _PADDING)


def _width(lines: list[str]) -> float:
    cells = (sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in line) for line in lines)
    return max(cells, default=0) * _LETTER


@dataclass(frozen=True)
class _Route:
    source: Source
    boxes: list[_Box]
    first_row: int
    last_row: int


def _arrange(graph: Graph) -> tuple[list[_Box], list[_Route]]:
    inputs = [_Box(0, _caption(port), _INPUT) for port in graph.inputs]
    modules: list[_Box] = []
    for node in graph.nodes:
        feeders = [each.node for feed in node.feeds for each in feed if each.node != BOUNDARY and not each.delayed]
        column = 1 + max((modules[index].column for index in feeders), default=0)
        takes = [_input(node, port) for port in range(len(node.signature.inputs))]
        gives = [_short(port.name) for port in node.signature.outputs]
        modules.append(
            _Box(column, _heading(node.label, node.signature.name), _MODULE, takes, gives, node=len(modules))
        )
    last = 1 + max((box.column for box in modules), default=0)
    outputs = [_Box(last, _caption(port), _OUTPUT) for port in graph.outputs]
    waypoints: dict[tuple[int, int, int], _Box] = {}  # Channels from one port share their waypoints.
    routes: list[_Route] = []
    waypoints_left = _MAX_WAYPOINTS
    for source, reader, port in _channels(graph):
        start, first_row = (inputs[source.port], 0) if source.node == BOUNDARY else (modules[source.node], source.port)
        end, last_row = (outputs[port], 0) if reader == BOUNDARY else (modules[reader], port)
        boxes = [start]
        if not source.delayed:
            # Once the waypoints are used up, a channel is drawn straight, behind any box in its way.
            columns = range(start.column + 1, end.column if waypoints_left > 0 else 0)
            waypoints_left -= len(columns)
            for column in columns:
                way = _Box(column, feeders=[(boxes[-1], first_row, 0)])
                boxes.append(waypoints.setdefault((source.node, source.port, column), way))
            end.feeders.append((boxes[-1], first_row, last_row))
        routes.append(_Route(source, [*boxes, end], first_row, last_row))
    everything = [*inputs, *modules, *waypoints.values(), *outputs]
    by_column: list[list[_Box]] = [[] for _ in range(last + 1)]
    for box in everything:
        by_column[box.column].append(box)
    _place([column for column in by_column if column])
    return everything, routes


def _place(columns: list[list[_Box]]) -> None:
    """Positions the boxes. It sweeps right and left in turn, and aligns each box with the ports connected to it."""
    x = float(_MARGIN)
    left: dict[_Box, list[tuple[_Box, int, int]]] = {box: box.feeders for column in columns for box in column}
    right: dict[_Box, list[tuple[_Box, int, int]]] = {box: [] for box in left}
    for column in columns:
        width = max((box.least_width() for box in column), default=0)
        for box in column:
            box.x, box.width = x, width
            for feeder, there, here in box.feeders:
                right[feeder].append((box, here, there))
        x += width + _GAP_X
    for neighbours in (left, right, left, right, left):
        for column in columns if neighbours is left else reversed(columns):
            for box in column:
                if shifts := [other.row(there) - box.row(here) for other, there, here in neighbours[box]]:
                    box.y += sum(shifts) / len(shifts)
            _separate(column)
    top = min((box.y for box in left), default=0)
    for box in left:
        box.y = round(box.y - top + _MARGIN)


def _separate(column: list[_Box]) -> None:
    """Moves overlapping boxes apart, and keeps their average position."""
    column.sort(key=lambda box: box.y + box.height / 2)
    stacks: list[tuple[float, float, int]] = []  # The top, the height and the number of boxes.
    for box in column:
        top, height, count = box.y, float(box.height + _GAP_Y), 1
        while stacks and stacks[-1][0] + stacks[-1][1] > top:
            above, its_height, its_count = stacks.pop()
            top = (above * its_count + (top - its_height) * count) / (its_count + count)
            height, count = height + its_height, count + its_count
        stacks.append((top, height, count))
    boxes = iter(column)
    for top, _, count in stacks:
        for _, box in zip(range(count), boxes, strict=False):
            box.y, top = top, top + box.height + _GAP_Y


def svg(graph: Graph) -> str:
    """Returns SVG with no script, style or id, so that a page with a strict content security policy can inline it."""
    boxes, routes = _arrange(graph)
    bottom = max((box.y + box.height for box in boxes), default=0)
    shapes, delayed = [], 0
    for route in routes:
        start, end = route.boxes[0], route.boxes[-1]
        x, y = end.x, end.row(route.last_row)
        if route.source.delayed:
            bottom, delayed = bottom + 14, delayed + 1
            detour = 16 + delayed % 5 * 6
            way = f"M{start.x + start.width:g} {start.row(route.first_row):g}h{detour}V{bottom:g}H{x - detour:g}V{y:g}"
            way, colour, line = f"{way}H{x - 7:g}", _DELAY, 'stroke-width="1.5" stroke-dasharray="5 4"'
        else:
            colour, weight = (_STREAM, 3.5) if graph.scope_of(route.source) else (_LINE, 1.5)
            way, line = _curve(route), f'stroke-width="{weight}"'
        shapes.append(f'<path d="{way}" fill="none" stroke="{colour}" stroke-linejoin="round" {line}/>')
        shapes.append(f'<path d="M{x:g} {y:g}l-9 -5v10z" fill="{colour}"/>')
    shapes += [shape for box in boxes if box.heading for shape in _shapes(box)]
    width, height = max((box.x + box.width for box in boxes), default=0) + _MARGIN, bottom + _MARGIN
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:g}" height="{height:g}" role="img" '
        f'viewBox="0 0 {width:g} {height:g}" font-family="ui-monospace, Menlo, Consolas, monospace" font-size="12">\n'
        f"<title>{escape(_short(graph.name))}</title>\n" + "\n".join(shapes) + "\n</svg>\n"
    )


def _curve(route: _Route) -> str:
    start, end = route.boxes[0], route.boxes[-1]
    way = f"M{start.x + start.width:g} {start.row(route.first_row):g}"
    for before, box in pairwise(route.boxes):
        y, next_y = before.row(route.first_row), box.row(route.last_row)
        x = box.x - 8 if box is end else box.x
        middle = (before.x + before.width + x) / 2
        way += f"C{middle:g} {y:g} {middle:g} {next_y:g} {x:g} {next_y:g}" + ("" if box is end else f"h{box.width:g}")
    return way


def _shapes(box: _Box) -> Iterator[str]:
    def text(words: str, x: float, y: float, anchor: str, colour: str, more: str = "") -> str:
        return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}" fill="{colour}"{more}>{escape(words)}</text>'

    x, y, width = box.x, box.y, box.width
    frame = f'<rect x="{x:g}" y="{y:g}" width="{width:g}" height="{box.height}"'
    frame += "" if box.node is None else f' data-node="{box.node}"'
    if box.height > box.head:
        yield f'{frame} rx="8" fill="{_BODY}" stroke="{box.colour}" stroke-width="1.5"/>'
        top = f"M{x:g} {y + box.head:g}V{y + 8:g}q0 -8 8 -8h{width - 16:g}q8 0 8 8V{y + box.head:g}z"
        yield f'<path d="{top}" fill="{box.colour}"/>'
    else:
        yield f'{frame} rx="16" fill="{box.colour}"/>'
    for index, words in enumerate(box.heading):
        emphasis = ' font-size="11" fill-opacity="0.9"' if index else ' font-weight="bold"'
        yield text(words, x + width / 2, y + 18 + 16 * index, "middle", "#fff", emphasis)
    for index, words in enumerate(box.inputs):
        yield text(words, x + _PADDING - 2, box.row(index) + 4, "start", _INK)
    for index, words in enumerate(box.outputs):
        yield text(words, x + width - _PADDING + 2, box.row(index) + 4, "end", _INK)
