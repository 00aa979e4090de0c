"""Makes the throwaway server of `aifu serve --temporary`, which leaves nothing behind."""

import argparse
import json
import os
import secrets
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from aifu_server.cli.outputs import own_stdout, say
from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured
from aifu_server.security import tokens
from aifu_server.security.accounts import Accounts
from aifu_server.security.caller import SCOPES
from aifu_server.settings import ServerSettings, Settings, StateSettings, TlsSettings, load_settings
from aifu_server.web.server import Listening

_TOKEN_SECONDS = 365 * 86_400
_POLL_SECONDS = 0.2
_LAST_SECONDS = 1.5


class Throwaway:
    """Holds a home whose state is in a temporary folder, its settings, and its one account."""

    def __init__(self, home: Home, settings: Settings, port: int | None, tls: bool, out: BinaryIO) -> None:
        """Keeps the settings that say how the server behaves, and drops those that say where it is or stores."""
        kept = settings.server.model_dump(include={"strict_prefix", "standard_only", "cors"})
        own = {
            "server": ServerSettings(port=port or 0, drain_seconds=0, **kept),
            "tls": TlsSettings(enabled=tls),
            "state": StateSettings(sync="normal"),
        }
        self.home = home
        self.settings = settings.model_copy(update=own)
        self._out = out
        self._password = secrets.token_hex(12)
        self._accounts = Accounts(home.data())
        self._account = self._accounts.add(settings.auth.anonymous or "admin", self._password, SCOPES)

    def announce(self, listening: Listening, home: Home) -> None:
        token = tokens.issue(self._accounts.token_key, self._account.caller, ttl=_TOKEN_SECONDS)
        told = {
            "url": listening.url,
            "ca": listening.ca_file and str(listening.ca_file),
            "user": self._account.name,
            "password": self._password,
            "token": token if "bearer" in self.settings.auth.schemes else None,
        }
        say(self._out, json.dumps(told))


@contextmanager
def throwaway(arguments: argparse.Namespace, stop: Callable[[], bool]) -> Iterator[Throwaway]:
    home: Home = arguments.home
    if arguments.host:
        raise Misconfigured("A throwaway server listens on loopback only. Leave out --host.")
    if not home.root.is_dir():
        raise Misconfigured(f"There is no folder {home.root}. The home is the one that holds store/.")
    settings = load_settings(home.settings_file, {"server.port": arguments.port})
    with tempfile.TemporaryDirectory(prefix="aifu-") as folder, own_stdout() as out:
        threading.Thread(target=_end_with, args=[os.getppid(), stop, folder], name="aifu-parent", daemon=True).start()
        yield Throwaway(replace(home, state=Path(folder)), settings, arguments.port, not arguments.no_tls, out)


def _end_with(parent: int, stop: Callable[[], bool], folder: str) -> None:
    """Stops the server once the process that started it is gone, and ends it if a module holds up a stop."""
    while not stop():
        if os.getppid() != parent:
            os.kill(os.getpid(), signal.SIGTERM)
            break
        time.sleep(_POLL_SECONDS)
    time.sleep(_LAST_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)
