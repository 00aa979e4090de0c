"""Watches the free space on the journal's disk, and returns to the disk what deletes have freed."""

import shutil
import sqlite3
import time
from contextlib import suppress
from pathlib import Path

_RESERVE = 32 << 20
"""Kept free, so that reads, stops and deletes can still commit and make room."""
_RECHECK_BYTES = 1 << 18
_LOG_BYTES = 4 << 20
"""SQLite folds its log into the file at this size. Until then a page takes room twice."""
_SLACK_PAGES = 16_384
_STEP_PAGES = 256
"""Few, because moving them takes room in the log, also on a disk that is nearly full."""
_VACUUM_SECONDS = 0.05


class Space:
    """Decides whether a write fits, and shrinks the file. Only the writer's thread uses it."""

    def __init__(self, connection: sqlite3.Connection, file: Path) -> None:
        self._connection = connection
        self._folder = file.parent
        self._log = file.with_name(f"{file.name}-wal")
        self._unchecked = _RECHECK_BYTES

    def has_room(self, size: int, accepted: bool) -> bool:
        """Tells whether this many bytes fit. The results of `accepted` work may take half of the reserve."""
        self._unchecked += size
        if not size or self._unchecked < _RECHECK_BYTES:
            return True
        if self._spare(accepted) < size + min(size, _LOG_BYTES):
            return False
        if not accepted or not self.exhausted():
            self._unchecked = 0
        return True

    def exhausted(self) -> bool:
        """Tells whether no new work fits, however small."""
        return self._spare(accepted=False) < _RECHECK_BYTES

    def _spare(self, accepted: bool) -> float:
        try:
            disk, unfolded = shutil.disk_usage(self._folder), self._log.stat().st_size
        except OSError:
            return float("inf")  # the write itself will tell
        return disk.free - unfolded - min(_RESERVE, disk.total // 4) // (2 if accepted else 1)

    def wasteful(self) -> bool:
        """Tells whether more is free inside the file than a busy server will soon use again."""
        return self._free_pages() > _SLACK_PAGES

    def vacuum(self) -> bool:
        """Shrinks the file for up to 50 ms. Returns True if there is more to free."""
        script, end = self._connection.executescript, time.monotonic() + _VACUUM_SECONDS
        free = self._free_pages()
        while True:
            with suppress(sqlite3.Error):
                script(f"PRAGMA incremental_vacuum({_STEP_PAGES})")
            with suppress(sqlite3.Error):
                # Not waiting for a backup that is reading: writes would queue up meanwhile.
                script("PRAGMA busy_timeout = 0; PRAGMA wal_checkpoint(TRUNCATE)")
            script("PRAGMA busy_timeout = 5000")
            before, free = free, self._free_pages()
            more = 0 < free < before
            if not more or time.monotonic() > end:
                return more

    def _free_pages(self) -> int:
        try:
            return int(self._connection.execute("PRAGMA freelist_count").fetchone()[0])
        except sqlite3.Error:
            return 0
