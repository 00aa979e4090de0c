"""A network namespace with nothing but loopback: some peers listen on every interface, or call home."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

import psutil

from . import Failure

_OUTER = "BENCH_OUTER_NAMESPACE"
_UNSHARE = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def _current() -> str:
    return str(Path("/proc/self/ns/net").readlink())


def entered() -> bool:
    return os.environ.get(_OUTER, _current()) != _current()


def check_possible() -> None:
    tried = subprocess.run([*_UNSHARE, "true"], capture_output=True, text=True)
    if tried.returncode:
        raise Failure(f"Cannot make a network namespace ({tried.stderr.strip()}). Allow user namespaces, or be root.")


def enter() -> NoReturn:
    """Starts this command again, inside."""
    os.execvpe(_UNSHARE[0], [*_UNSHARE, sys.executable, *sys.orig_argv[1:]], os.environ | {_OUTER: _current()})


def require_isolation() -> None:
    if not entered() or [name for name, state in psutil.net_if_stats().items() if state.isup] != ["lo"]:
        raise Failure("Servers start only in the loopback-only namespace that `python -m benchmarks.compare` makes.")
