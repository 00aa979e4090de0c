"""Slows down password guessing."""

import ipaddress
import math
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from functools import lru_cache

from aifu_server.model.errors import Busy

_WINDOW_SECONDS = 60
_FOR_ONE_ACCOUNT = 20
_FOR_ALL_ACCOUNTS = 100
_SOURCES = 4096


@lru_cache(_SOURCES)
def source_of(address: str) -> str:
    """Returns the key under which an address is throttled. For IPv6 that is its /64, which one client usually owns."""
    return str(ipaddress.ip_network((address.partition("%")[0], 64), strict=False)) if ":" in address else address


class Throttle:
    """Blocks a source that has sent too many wrong passwords within a minute."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._failures: OrderedDict[str, deque[tuple[float, int]]] = OrderedDict()
        self._blocked_until: dict[str, float] = {}

    def check(self, address: str) -> None:
        if not self._blocked_until or (until := self._blocked_until.get(source_of(address))) is None:
            return
        seconds = math.ceil(until - self._clock())
        if seconds > 0:
            raise Busy(
                f"Too many wrong passwords came from your address. Try again in {seconds} s, or use a bearer token.",
                retry_after=seconds,
            )
        del self._blocked_until[source_of(address)]

    def count_failure(self, address: str, name: str) -> None:
        source, now, account = source_of(address), self._clock(), hash(name)
        failures = self._failures.setdefault(source, deque(maxlen=_FOR_ALL_ACCOUNTS))
        self._failures.move_to_end(source)
        if len(self._failures) > _SOURCES:
            self._blocked_until.pop(self._failures.popitem(last=False)[0], None)
        failures.append((now, account))
        while failures[0][0] <= now - _WINDOW_SECONDS:
            failures.popleft()
        for_account = [when for when, each in failures if each == account]
        if len(for_account) >= _FOR_ONE_ACCOUNT:
            self._blocked_until[source] = for_account[-_FOR_ONE_ACCOUNT] + _WINDOW_SECONDS
        elif len(failures) == _FOR_ALL_ACCOUNTS:
            self._blocked_until[source] = failures[0][0] + _WINDOW_SECONDS
