"""Turns the signals that `aifu serve` gets into an orderly stop, or a quick one."""

import asyncio
import os
import signal
import threading
from contextlib import suppress

from aifu_server.concurrency.forks import detach_forks

_QUICK_SECONDS = 2


class Stopping:
    """Handles SIGTERM and SIGINT. The first lets a server drain; a second, or one during start-up, does not.

    The handlers are Python's, not the loop's: they work while a module blocks the loop, and not for a forked child.
    """

    def __init__(self) -> None:
        self.loop: asyncio.AbstractEventLoop | None = None
        """Until it is set, a signal raises `KeyboardInterrupt`."""
        self.serving = False
        self.signalled = False
        """Unlike `asked`, it is set even while the loop is blocked."""
        self.asked = asyncio.Event()
        self.hurry = asyncio.Event()
        detach_forks()

    def take_signals(self) -> None:
        signal.signal(signal.SIGINT, self._on_signal)
        signal.signal(signal.SIGTERM, self._on_signal)
        signal.signal(signal.SIGHUP, lambda *_: None)  # not SIG_IGN, which a module's subprocess would inherit

    def stop_in_order(self) -> bool:
        """Asks a server to drain, from any thread, without counting as a signal. Returns False if it has no loop."""
        if self.loop is None:
            return False
        with suppress(RuntimeError):  # it has stopped already
            self.loop.call_soon_threadsafe(self.asked.set)
        return True

    def _on_signal(self, *_: object) -> None:
        self.signalled = True
        drains, self.serving = self.serving, False
        if not drains:
            exit_within(_QUICK_SECONDS)
        if self.loop is None:
            raise KeyboardInterrupt
        if not self.loop.is_closed():
            for event in [self.asked] if drains else [self.asked, self.hurry]:
                self.loop.call_soon_threadsafe(event.set)


def exit_within(seconds: float) -> None:
    """Ends the process after that long, whatever a module's code or threads are doing."""
    timer = threading.Timer(seconds, os._exit, [0])
    timer.daemon = True
    timer.start()
