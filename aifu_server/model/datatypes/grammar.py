"""Parses a type's text into its layout."""

import re
from collections.abc import Callable, Mapping, Sequence

from aifu_server.model.datatypes.datatype import LIST_SEPARATOR, DataType
from aifu_server.model.datatypes.layouts import SCALARS, Array, Json, Layout, Opaque, Record
from aifu_server.model.errors import Malformed
from aifu_server.model.names import quote, suggest

MAX_TEXT = 8192
"""Limits the characters of a type, both as written and with its aliases expanded."""
MAX_DEPTH = 32
_MAX_ALTERNATIVES = 256
_MAX_LENGTH = 2**32 - 1
_REDEFINABLE = ("tensor", "float16")
"""A description may have aliases of these names, which the standard leaves free."""
_TOKEN = re.compile(r"\w[\w.-]*|\S")
_NAME = re.compile(r"[^\W\d][\w.-]*")
_LENGTH = re.compile(r"[0-9]{1,10}")
_IDENTIFIER = re.compile(r"[A-Z0-9]{3,4}-[A-Z0-9]{3}-V[0-9]+\.[0-9]+", re.IGNORECASE | re.ASCII)

Parsed = tuple[Layout, int]
"""Pairs a layout with its nesting depth."""


class _Unreadable(Exception):
    def __init__(self, reason: str, position: int = 0, word: str | None = None) -> None:
        self.reason, self.position, self.word = reason, position, word


def parse_type(text: str | Sequence[str], aliases: Mapping[str, str] | None = None) -> DataType:
    """Parses a type, or a list of accepted types. Text that does not parse becomes an opaque type."""
    return TypeReader(aliases or {}).read(text)


def parse_strict(text: str) -> DataType:
    """Parses a type, and raises `Malformed` where `parse_type` would give an opaque one."""
    try:
        return DataType.of(_Parser(text, lambda _name, _level: None, 0).declaration()[0])
    except _Unreadable as error:
        hint = "" if error.word is None else f" {suggest(error.word, SCALARS)}"
        raise Malformed(f"{quote(text)} is not a type: {error.reason} at position {error.position}.{hint}") from None


class TypeReader:
    """Reads the types of one description. Each alias is parsed once, however many ports use it."""

    def __init__(self, aliases: Mapping[str, str]) -> None:
        self._aliases = aliases
        self._expanded: dict[str, Parsed | None] = {}

    def read(self, text: str | Sequence[str]) -> DataType:
        entries = [text] if isinstance(text, str) else text
        parts = [part for entry in entries for part in entry.split(LIST_SEPARATOR)]
        first, *others = map(self._layout, parts or [""])
        return DataType.of(first, others)

    def _layout(self, text: str) -> Layout:
        try:
            return _Parser(text, self._expand, 0).declaration()[0]
        except _Unreadable:
            return Opaque(self._last_name(text.strip()).encode("utf-8", "replace").decode())

    def _last_name(self, text: str) -> str:
        """Follows a chain of aliases to its end, so that two aliases of one opaque type are equal."""
        name = text
        for _ in range(MAX_DEPTH):
            if name not in self._aliases:
                return name
            if len(self._aliases[name]) > MAX_TEXT or LIST_SEPARATOR in self._aliases[name]:
                break
            name = self._aliases[name].strip()
        return text

    def _expand(self, name: str, level: int) -> Parsed | None:
        if name in self._aliases and name not in self._expanded:
            self._expanded[name] = None  # stays None if the alias is circular or does not parse
            self._expanded[name] = _Parser(self._aliases[name], self._expand, level + 1).declaration()
        return self._expanded.get(name)


class _Parser:
    def __init__(self, text: str, expand: Callable[[str, int], Parsed | None], level: int) -> None:
        if len(text) > MAX_TEXT:
            raise _Unreadable(f"more than {MAX_TEXT} characters", MAX_TEXT)
        self._tokens = [("", len(text)), *reversed([(found[0], found.start()) for found in _TOKEN.finditer(text)])]
        self._expand = expand
        self._level = level

    def declaration(self) -> Parsed:
        parsed = self._type(self._level)
        self._take_if(_NAME)
        if self._next:
            raise self._error("expected the end")
        return parsed

    def _type(self, level: int) -> Parsed:
        # Twice the depth, since each level of a type may be reached through an alias.
        if level > 2 * MAX_DEPTH:
            raise self._error(f"nested more than {MAX_DEPTH} deep")
        layout, depth = self._atom(level)
        while depth <= MAX_DEPTH and self._take("["):
            if _LENGTH.fullmatch(self._next) and not 1 <= int(self._next) <= _MAX_LENGTH:
                raise self._error(f"expected a length from 1 to {_MAX_LENGTH}")
            length = self._take_if(_LENGTH)
            self._expect("]")
            layout, depth = Array(layout, int(length) if length else None), depth + 1
        if depth > MAX_DEPTH:
            raise self._error(f"nested more than {MAX_DEPTH} deep")
        self._limit(len(layout.text))
        return layout, depth

    def _atom(self, level: int) -> Parsed:
        if self._take("("):
            parsed = self._type(level + 1)
            self._expect(")")
            return parsed
        if self._take("{"):
            return self._record(level + 1)
        word, position = self._tokens[-1]
        if self._take_if(_IDENTIFIER):
            return Json(word.upper()), 0
        if not word[:1].isalnum() and not _NAME.fullmatch(word):
            raise self._error("expected a type")
        self._tokens.pop()
        scalar = SCALARS.get(word.lower())
        if (scalar is None or scalar.text in _REDEFINABLE) and (alias := self._expand(word, level)):
            return alias
        if scalar:
            return scalar, 0
        raise _Unreadable(f"unknown word {quote(word)}", position, word)

    def _record(self, level: int) -> Parsed:
        members: dict[str, Layout] = {}
        separator, deepest, characters = "", 0, 0
        while True:
            layout, depth = self._type(level)
            if _NAME.fullmatch(self._next) and self._next in members:
                raise self._error("a second member of the same name")
            members[self._take_if(_NAME) or str(len(members))] = layout
            deepest, characters = max(deepest, depth), characters + len(layout.text)
            self._limit(characters)
            if self._take("}"):
                break
            separator = separator or ("|" if self._next == "|" else ";")
            self._expect(separator)
            if separator == ";" and self._take("}"):
                break
        if separator == "|" and len(members) > _MAX_ALTERNATIVES:
            raise self._error(f"more than {_MAX_ALTERNATIVES} alternatives")
        return Record(tuple(members.items()), variant=separator == "|"), deepest + 1

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def _take(self, token: str) -> bool:
        return self._next == token and bool(self._tokens.pop())

    def _take_if(self, pattern: re.Pattern[str]) -> str | None:
        return self._tokens.pop()[0] if pattern.fullmatch(self._next) else None

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise self._error(f"expected {token!r}")

    def _limit(self, characters: int) -> None:
        if characters > MAX_TEXT:
            raise self._error(f"more than {MAX_TEXT} characters when written out")

    def _error(self, reason: str) -> _Unreadable:
        return _Unreadable(reason, self._tokens[-1][1])
