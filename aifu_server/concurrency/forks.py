"""Keeps a child that a module forks from inheriting this process's signal handlers, its port and its locks."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

_listers: set[Callable[[], Iterable[int]]] = set()


@cache
def detach_forks() -> None:
    """Gives every forked child Python's usual signal handling, and closes in it what `closed_in_forks` names."""
    # The signals wait during the fork, or one that is sent at once would reach the parent's handler in the child.
    os.register_at_fork(
        before=lambda: signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS),
        after_in_parent=lambda: signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS),
        after_in_child=_detach,
    )


@contextmanager
def closed_in_forks(descriptors: Callable[[], Iterable[int]]) -> Iterator[None]:
    """Names descriptors that a child must not hold, since it may outlive the server."""
    _listers.add(descriptors)
    try:
        yield
    finally:
        _listers.discard(descriptors)


def _detach() -> None:
    signal.set_wakeup_fd(-1)
    for number in _SIGNALS:
        signal.signal(number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    with Path(os.devnull).open() as null:
        while _listers:
            for descriptor in _listers.pop()():
                if descriptor >= 0:  # its number stays taken, because an object in the child still owns it
                    os.dup2(null.fileno(), descriptor, inheritable=False)
