"""Parses a description's text as JSON or TOML, and reports the line and the cause of a syntax error."""

import json
import re
from typing import Any, NoReturn

from aifu_server.model.descriptions.faults import Faults
from aifu_server.model.descriptions.limits import MAX_NESTING, MAX_TOML_MARKS, Fatal, at_most
from aifu_server.model.errors import Malformed
from aifu_server.model.names import quote
from aifu_server.model.text import parse_toml

_TOO_DEEP = f"The file nests more than {MAX_NESTING} levels deep, which is the limit."
_CURLY = "\u201c\u201d\u201e\u2018\u2019\u00ab\u00bb"
# tomllib takes quadratic time over one long dotted key, so that is caught beforehand.
_DOTTED_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}""")


def json_document(text: str, warnings: Faults) -> dict[str, Any]:
    def collect(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        made: dict[str, Any] = {}
        for key, value in pairs:
            if key in made:
                warnings.add("duplicate-key", f"The key {quote(key)} is given twice in one object; the last counts.")
                del made[key]
            made[key] = value
        return made

    def refuse(word: str) -> NoReturn:
        raise json.JSONDecodeError(f"{word} is not a JSON value", text, text.find(word))

    try:
        root = json.loads(text, object_pairs_hook=collect, parse_constant=refuse)
    except json.JSONDecodeError as error:
        position, cause = _explain_json(text, error)
        raise Fatal("not-json", cause, line=text.count("\n", 0, position) + 1) from None
    except RecursionError:
        raise Fatal("too-large", _TOO_DEEP) from None
    except ValueError:
        raise Fatal("not-json", "A number has too many digits.") from None
    if not isinstance(root, dict):
        raise Fatal("not-json", "A description is one JSON object, in braces.", line=1)
    _check_nesting(root)
    if "\\ud" in text or "\\uD" in text:
        # Half a surrogate pair is valid JSON, but no encoder downstream could write it.
        root = dict(json.loads(json.dumps(root, ensure_ascii=False).encode("utf-8", "replace")))
    return root


def _explain_json(text: str, error: json.JSONDecodeError) -> tuple[int, str]:
    before, after = text[: error.pos].rstrip(), text[error.pos :]
    if not text.strip():
        return 0, "The file is empty."
    if after.startswith(("//", "/*", "#")):
        return error.pos, "There is a comment, which JSON does not allow. Remove it."
    if hint := _paste_hint(after):
        return error.pos, hint
    if after.startswith("'"):
        return error.pos, 'JSON needs double quotation marks ("), not single ones.'
    if before.endswith(",") and after.startswith(("]", "}")):
        return len(before), "There is a trailing comma, which JSON does not allow. Remove it."
    return error.pos, f"This is not JSON: {error.msg.removesuffix(' at')} at column {error.colno}."


def toml_document(text: str, code: str) -> dict[str, Any]:
    # tomllib is slow over a flood of tiny values, which no description within the other limits has.
    at_most(MAX_TOML_MARKS, sum(map(text.count, ",.=[{")), "punctuation marks in the TOML", "")
    if _DOTTED_KEY.search(text):
        raise Fatal("too-large", _TOO_DEEP)
    try:
        root = parse_toml(text)
    except Malformed as error:
        if "too_deep" in error.extra:
            raise Fatal("too-large", _TOO_DEEP) from None
        message = _explain_toml(text, **error.extra) if error.extra else error.detail
        raise Fatal(code, message, line=error.extra.get("line")) from None
    if not root:
        raise Fatal(code, "The file is empty.", line=1)
    _check_nesting(root)
    return root


def _explain_toml(text: str, cause: str, line: int, column: int | None) -> str:
    after = text.split("\n")[line - 1][column - 1 :] if column else ""
    if after.startswith(("//", "/*", ";")):
        return "A comment in TOML starts with #."
    return _paste_hint(after) or f"This is not TOML: {cause[:200]} at {f'column {column}' if column else 'the end'}."


def _paste_hint(text: str) -> str | None:
    """Returns a hint if the text starts with something that pasting from a web page or a word processor leaves."""
    if text.startswith(tuple(_CURLY)):
        return 'There is a curly quotation mark. Use straight ones (").'
    if text.startswith("```"):
        return "There is a Markdown code fence (```). Remove it."
    if not text[:1].isprintable() and not text[0].isascii():
        return f"There is an invisible character (U+{ord(text[0]):04X}), such as a no-break space. Remove it."
    return None


def _check_nesting(root: dict[str, Any]) -> None:
    level: list[Any] = [root]
    for _ in range(MAX_NESTING):
        level = [
            child
            for value in level
            for child in (value.values() if isinstance(value, dict) else value)
            if isinstance(child, dict | list)
        ]
    if level:
        raise Fatal("too-large", _TOO_DEEP)
