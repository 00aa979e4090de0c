"""Watches a home for edits, to restart `aifu serve --reload` or to log a reminder under a plain `aifu serve`."""

import asyncio
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from aifu_server.cli.stopping import Stopping
from aifu_server.home import Home
from aifu_server.model.errors import AifuError
from aifu_server.model.text import escape_controls
from aifu_server.service.file_changes import Snapshot, snapshot

_POLL_SECONDS = 0.2
_REMIND_SECONDS = 2
_DRAIN_SECONDS = 3
_GRACE_SECONDS = 10

log = logging.getLogger("aifu.store")


def remind_to_restart(home: Home) -> None:
    """Logs a warning at the first edit, which would otherwise seem to have no effect."""

    def watch(seen: Snapshot) -> None:
        _wait_for_edit(home, seen, _REMIND_SECONDS)
        log.warning("store/, workflows/ or aifu.toml has changed. Restart to load it, or serve with --reload.")

    threading.Thread(target=watch, args=[snapshot(home)], name="aifu-edits", daemon=True).start()


def _wait_for_edit(home: Home, seen: Snapshot, seconds: float) -> None:
    # Saving takes several steps, so the files must differ and then hold still.
    earlier = seen
    while (now := snapshot(home)) == seen or now != earlier:
        earlier = now
        time.sleep(seconds)


class Reloader:
    """Restarts the process after an edit. It must be made before anything is loaded, so that it misses no edit."""

    def __init__(self, home: Home, stopping: Stopping) -> None:
        self._home = home
        self._seen = snapshot(home)
        self._changed = threading.Event()
        self._command = [sys.executable, *sys.orig_argv[1:]]
        self._stopping = stopping
        self._stop = stopping.asked

    def keep(self, serve: Callable[[], None]) -> None:
        """Calls `serve`, and restarts the process after an edit. Returns only if the server was told to stop."""
        threading.Thread(target=self._watch, name="aifu-reload", daemon=True).start()
        try:
            serve()
        except AifuError as error:
            self._stopping.loop = None
            message = f"aifu: {escape_controls(error.detail)}\nNot serving. The next edit starts it again."
            print(message, file=sys.stderr, flush=True)
            self._changed.wait()
        if not self._stop.is_set():
            self._restart()

    def keep_port(self, port: int) -> None:
        self._command += ["--port", str(port)]

    async def wait(self) -> None:
        """Waits for an edit or a signal. A signal during the shutdown that follows still prevents the restart."""
        stop = self._stop
        while not self._changed.is_set() and not stop.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _POLL_SECONDS / 2)
        if not stop.is_set():
            asyncio.get_running_loop().call_later(_DRAIN_SECONDS, self._stopping.hurry.set)

    def _watch(self) -> None:
        _wait_for_edit(self._home, self._seen, _POLL_SECONDS)
        self._changed.set()
        time.sleep(_GRACE_SECONDS)
        if not self._stop.is_set():
            self._restart()  # the main thread is stuck, perhaps in the code that the edit has just fixed

    def _restart(self) -> NoReturn:
        print("aifu is restarting after an edit", flush=True)
        sys.stderr.flush()
        os.execv(sys.executable, self._command)
