"""Finds the line of a place such as `Topology[3].Input`, which the JSON and TOML parsers do not report."""

import re
from functools import cached_property
from itertools import islice

_STRING = r'''"""[\s\S]*?"""|'{3}[\s\S]*?'{3}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+\''''
_TOKEN = re.compile(rf"#.*|(?P<word>{_STRING}|[\w.+-]++)(?P<key>\s*+[:=])?|[\[\]{{}}]")
_TABLE = re.compile(r"\[\s*([^\]\s]*)")
_DEEPEST = 3
_TOKENS = 300_000


class Lines:
    """Maps places to lines in valid JSON or TOML. It scans the text only when a line is first asked for."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __call__(self, place: str) -> int | None:
        place = place.lower()
        while place and place not in self._places:
            place = place[: max(place.rfind("."), place.rfind("["), 0)]
        return self._places.get(place) if place else None

    @cached_property
    def _places(self) -> dict[str, int]:
        places: dict[str, int] = {}
        paths = [""]
        counts: list[int | None] = [None]  # Counts the items so far of each open list.
        line, position, key = 1, 0, None
        for token in islice(_TOKEN.finditer(self._text), _TOKENS):
            line += self._text.count("\n", position, token.start())
            position, mark = token.start(), token[0][0]
            if mark == "#":
                continue
            if mark in "]}":
                if len(paths) > 1:
                    del paths[-1], counts[-1]
                continue
            if token["key"]:
                key = ".".join(filter(None, [paths[-1], token["word"].strip("\"'")[:300].lower()]))
                if len(paths) <= _DEEPEST + 1:
                    places[key] = line
                continue
            path, key = key or paths[-1], None
            if (count := counts[-1]) is not None:
                path, counts[-1] = f"{path}[{count}]", count + 1
                if len(paths) <= _DEEPEST + 1:
                    places[path] = line
            if mark == "[" and len(paths) == 1 and path == paths[0] and (table := _TABLE.match(self._text, position)):
                paths[0] = table[1][:300].lower()
                places[paths[0]] = line
            if mark in "[{":
                paths.append(path[:600])
                counts.append(0 if mark == "[" else None)
        return places
