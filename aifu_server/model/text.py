"""Decodes text files, parses TOML, and escapes text for terminals and logs."""

import codecs
import re
import tomllib
from collections.abc import Callable
from typing import Any

from aifu_server.model.errors import Malformed

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOML_ERROR = re.compile(r"(.*) \(at (?:line (\d+), column (\d+)|end of document)\)", re.DOTALL)
# Control characters but tab and newline, Unicode's line breaks and overrides of direction, and lone surrogates.
_UNSAFE = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def decode_file(data: bytes) -> str:
    """Decodes UTF-8, or the encoding that a byte order mark names. Drops the mark, and ends lines with `\\n`."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise Malformed(f"Line {line} is not valid {error.encoding.upper()}. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    """Parses TOML, or raises `Malformed`. For a syntax error its `extra` has the `cause`, `line` and `column`."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise Malformed("The values are nested too deeply.", too_deep=True) from None
    except ValueError as error:
        if not (found := _TOML_ERROR.fullmatch(str(error))):
            raise Malformed("A number has too many digits.") from None
    lines = text.rstrip("\n").split("\n")
    cause, line, column = found[1], min(int(found[2] or len(lines)), len(lines)), found[3] and int(found[3])
    message = f"Line {line} is not valid TOML: {cause}.{_toml_hint(lines[line - 1], cause)}"
    raise Malformed(message, cause=cause, line=line, column=column)


def _toml_hint(line: str, cause: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return ' It has curly quotes: use straight ones (").'
    if "\xa0" in line:
        return " It has a no-break space: use an ordinary one."
    if "\\" in line:
        return " Put text with backslashes in 'single quotes'."
    return " Text needs quotes, and true and false are lower case." if cause == "Invalid value" else ""


def escape_controls(text: str, literal: Callable[[str], str] = ascii) -> str:
    """Escapes what could steer a terminal or forge a log line. `literal` quotes one character, as `json.dumps` does."""
    return _UNSAFE.sub(lambda found: literal(found[0])[1:-1], text)
