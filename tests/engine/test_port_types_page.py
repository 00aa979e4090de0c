import json
import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from manual import blocks, text_of
from numpy.typing import NDArray
from PIL import Image

from aifu_server.engine.loading.bindings.core import bind
from aifu_server.model.datatypes import Mismatch, binary, conversion, documents, grammar, layouts, parse_type

PAGE = text_of("docs/port-types.md")


def table(heading):
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in section.splitlines() if line.startswith("|")][2:]
    assert rows
    return [[cell.strip().strip("`").replace("\\|", "|") for cell in row] for row in rows]


@pytest.mark.parametrize(("annotation", "text"), table("Annotations"))
def test_each_annotation_gives_the_listed_type(annotation, text):
    names = {"__name__": __name__, "Literal": Literal, "Sequence": Sequence, "np": np, "NDArray": NDArray}
    names |= {"Image": Image, "Path": Path, "datetime": datetime}
    exec(blocks("docs/port-types.md", "python")[0], names)
    assert bind("port", eval(annotation, names)).type.text == text


@pytest.mark.parametrize(("text", "document", "hexadecimal"), table("JSON"))
def test_each_example_has_the_listed_json_and_bytes(text, document, hexadecimal):
    kind = parse_type(text)
    assert kind.encode(kind.from_json(json.loads(document))).hex(" ") == hexadecimal
    assert kind.to_json(kind.decode(bytes.fromhex(hexadecimal))) == json.loads(document)


@pytest.mark.parametrize(("one", "other", "strict", "declared"), [row[:4] for row in table("Which types fit")])
def test_types_fit_as_listed_in_both_directions(one, other, strict, declared):
    def fits(source, target, declared):
        try:
            conversion(parse_type(source), parse_type(target), declared=declared)
        except Mismatch:
            return "no"
        return "yes"

    assert (fits(one, other, False), fits(one, other, True)) == (strict, declared)
    assert (fits(other, one, False), fits(other, one, True)) == (strict, declared)


def test_the_page_lists_every_scalar_and_the_real_limits():
    listed = re.search(r"\nscalar +=(.*?)\nidentifier", PAGE, re.DOTALL)[1]
    assert set(re.findall(r"\w+", listed)) == layouts.SCALARS.keys()
    assert f"nest {grammar.MAX_DEPTH} deep and be {grammar.MAX_TEXT:,} characters" in PAGE
    assert f"{binary.MAX_PARTS:,} items" in PAGE
    assert f"more than {documents.VALUE_DEPTH} deep" in PAGE
