"""The modules with which state.sql was written."""

import os
import time
from collections.abc import Iterator

from aifu_server import Reject, aim


@aim(replicas=1)
def spell(text: str) -> Iterator[str]:
    if not text:
        raise Reject("nothing to spell")
    while text == "later" and "STILL_WRITING" in os.environ:
        time.sleep(0.1)
    yield from text
