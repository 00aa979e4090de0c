"""Tools with structured ports, and those that MCP's conformance suite calls by name."""

import time
from collections.abc import Iterator
from datetime import datetime
from typing import Annotated

from pydantic import BaseModel, create_model

from aifu_server import Context, PortType, Reject, aim

Png = Annotated[bytes, PortType(media="image/png")]


class Node(BaseModel):
    format: str = "plain"
    children: list["Node"] = []


class Holder(BaseModel):
    node: Node


Namesake = create_model("Holder", node=(create_model("Node", weight=(int, ...)), ...))


@aim(outputs=("Tree", "Other", "When"))
def graft(tree: Node, holder: Holder, other: Namesake | None = None) -> tuple[Node, Namesake | None, datetime]:
    return Node(children=[tree, holder.node]), other, datetime(2020, 1, 2)


@aim
def frames(count: int) -> Iterator[Png]:
    yield from (bytes([number]) for number in range(count))


@aim
def hurry(context: Context, fail: bool = False) -> str:
    """Reports far too often, and not always more than before."""
    for step in range(250):
        context.progress(step // 2 * 2 / 250 - step % 3 / 100)
        time.sleep(0.001)
    if fail:
        raise Reject("too late")
    return "done"


@aim
def test_simple_text() -> str:
    return "a text"


@aim
def test_logging_tool() -> str:
    return "no log"


@aim
def test_streaming_elicitation() -> str:
    return "no question"


@aim
def test_image_content() -> Png:
    return b"a picture"


@aim
def test_audio_content() -> Annotated[bytes, PortType(media="audio/wav")]:
    return b"a sound"


@aim
def test_embedded_resource() -> bytes:
    return b"a file"


@aim(outputs=("File", "Picture", "Text"))
def test_multiple_content_types() -> tuple[bytes, Png, str]:
    return b"a file", b"a picture", "a text"


@aim
def test_error_handling() -> str:
    raise Reject("it never works")


@aim
def test_tool_with_progress(context: Context) -> str:
    for step in range(1, 9):  # the suite wants three, and a stall of the server merges reports
        context.progress(step / 9)
        time.sleep(0.4)
    return "done"
