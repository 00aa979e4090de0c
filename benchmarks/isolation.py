"""A network namespace with loopback alone. Ray looks up a public address, and some peers listen on every interface."""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
from collections.abc import Callable

import psutil

_ENTERED = "AIFU_TEST_NAMESPACE"
_SET_FLAGS, _UP = 0x8914, 1


def isolated() -> bool:
    up = [name for name, stats in psutil.net_if_stats().items() if "up" in stats.flags.split(",")]
    return _ENTERED in os.environ and up == ["lo"]


def isolate(before: Callable[[], object] = lambda: None) -> str | None:
    """Runs this whole program again in a new network namespace. Returns None in there, or else why it cannot."""
    if _ENTERED in os.environ:
        with socket.socket() as control:
            fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
        return None if isolated() else "the network namespace has more than loopback"
    unshare = shutil.which("unshare")
    if unshare is None:
        return "there is no `unshare` to make a network namespace"
    command = [unshare, "--net", *(["--map-root-user"] if os.geteuid() else [])]
    trial = subprocess.run([*command, "true"], capture_output=True, text=True)
    if trial.returncode:
        return f"no network namespace can be made here: {trial.stderr.strip()}"
    before()
    return os.execve(unshare, [*command, sys.executable, *sys.orig_argv[1:]], os.environ | {_ENTERED: "1"})
