"""Tunes the process for serving: its limit on open files, its garbage collector and its allocator."""

import ctypes
import gc
import platform
import resource
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    with suppress(ValueError, OSError):  # each waiting reader is an open file, and the usual soft limit is 1,024
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    # Above what busy requests hold at once. If those objects aged, they would trigger collections over all instances.
    gc.set_threshold(10_000)
    if platform.libc_ver()[0] == "glibc":
        # By default the memory of each wave of large messages goes back to the system, and is faulted in again for the
        # next. That took a third of the time.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
