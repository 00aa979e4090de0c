"""Reads a key's rate, and counts requests against it."""

import math
import re
import time
from collections import deque
from collections.abc import Callable

from aifu_server.model.errors import Busy, Refused
from aifu_server.model.names import quote

_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86_400, "day": 86_400}
_MOST = 1_000_000


class Rate:
    """Allows a number of requests within any period of one length. Refused requests do not count."""

    def __init__(self, text: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.text = "".join(text.lower().split())
        found = re.fullmatch(r"([0-9]{1,7})/(\w+)", self.text)
        if not (found and 0 < int(found[1]) <= _MOST and found[2] in _SECONDS):
            raise Refused(f"{quote(text)} is no rate. Write 1 to {_MOST} and /s, /min, /hour or /day, such as 60/min.")
        self._count, self._seconds, self._clock = int(found[1]), _SECONDS[found[2]], clock
        self._times: deque[float] = deque()

    def spend(self) -> None:
        """Counts one request, or raises `Busy` with the time until the next is allowed."""
        now = self._clock()
        while self._times and self._times[0] <= now - self._seconds:
            self._times.popleft()
        if len(self._times) >= self._count:
            seconds = math.ceil(self._times[0] + self._seconds - now)
            raise Busy(f"This key is at its rate of {self.text}. Try again in {seconds} s.", retry_after=seconds)
        self._times.append(now)
