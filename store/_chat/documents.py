"""Reads a folder of text and Markdown files, and cuts them into passages."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from aifu_server.model.errors import Malformed, Misconfigured
from aifu_server.model.text import decode_file

from .._sentences import sentences

SUFFIXES = (".txt", ".md", ".markdown", ".rst")
MAX_BYTES = 20_000_000
PASSAGE_CHARACTERS = 500

# Cuts a long sentence at a space, or anywhere if it has none.
_PIECE = re.compile(rf"\S.{{0,{PASSAGE_CHARACTERS - 1}}}(?= |$)|\S{{{PASSAGE_CHARACTERS}}}")
_HEADING = re.compile(r"^(?=#{1,6} )", re.MULTILINE)

logger = logging.getLogger("aifu.documents")


@dataclass
class Passage:
    """Holds a few sentences of a document, and that file's path inside the folder."""

    file: str
    text: str


def read_passages(folder: Path) -> list[Passage]:
    """Returns the passages of the folder and its subfolders. The log names each file that is left out, and why."""
    if not folder.is_dir():
        raise Misconfigured("Its documents setting names no folder. Set it to the folder that holds your documents.")
    files = sorted(file for file in folder.rglob("*") if file.is_file() and not _hidden(file.relative_to(folder)))
    if (size := sum(file.stat().st_size for file in files if file.suffix.lower() in SUFFIXES)) > MAX_BYTES:
        raise Misconfigured(f"Its documents have {size:,} bytes. Name a folder with at most {MAX_BYTES:,}.")
    passages: list[Passage] = []
    left_out = []
    for file in files:
        name = file.relative_to(folder).as_posix().encode(errors="replace").decode()
        try:
            passages += (Passage(name, text) for text in _cut(_read(file)))
        except (Malformed, OSError) as error:
            left_out.append(f"{name!r} is left out. {getattr(error, 'strerror', error)}")
            logger.warning("%s", left_out[-1])
    if not passages:
        advice = f"Its documents folder has no text. Put files there that end in {', '.join(SUFFIXES)}."
        raise Misconfigured(" ".join([advice, *left_out[:3]]))
    return passages


def _hidden(path: Path) -> bool:
    return any(part.startswith(".") for part in path.parts)


def _read(file: Path) -> str:
    if file.suffix.lower() not in SUFFIXES:
        raise Malformed("It is neither text nor Markdown.")
    text = decode_file(file.read_bytes())
    if "\0" in text:
        raise Malformed("It is binary, or UTF-16 without a byte order mark.")
    return text


def _cut(text: str) -> Iterator[str]:
    """Joins sentences into passages. A Markdown heading begins a new one."""
    for section in _HEADING.split(text):
        passage = ""
        for piece in (piece for sentence in sentences(section) for piece in _PIECE.findall(sentence)):
            if passage and len(passage) + len(piece) >= PASSAGE_CHARACTERS:
                yield passage
                passage = ""
            passage = f"{passage} {piece}".lstrip()
        if passage:
            yield passage
