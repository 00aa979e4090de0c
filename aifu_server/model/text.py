"""Decodes text files, parses TOML, and escapes text for terminals and logs."""

import codecs

from aifu_server.model.errors import Malformed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_file(data: bytes) -> str:
    """Decodes UTF-8, or the encoding that a byte order mark names. Drops the mark, and ends lines with `\\n`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise Malformed(f"Line {line} is not valid {error.encoding.upper()}. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
