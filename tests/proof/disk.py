"""A disk for the journal that can lose power, fill up and fail, made of the library in disk.c."""

import mmap
import shutil
import struct
import subprocess
import sys
from pathlib import Path

from manual import needs

WRITE, TRUNCATE, SYNC, FAILED_SYNC, UNLINK = range(5)
FAULTS = ("full_disk", "write_error", "sync_error", "read_error")
HEADER = struct.Struct("4q")
SECTOR = 512


class Disk:
    """A server that is started under `prefix` writes to it."""

    def __init__(self, home, folder):
        needs(sys.platform == "linux" and shutil.which("cc"), "Linux and a C compiler")
        library, self.record, control = folder / "disk.so", folder / "record", folder / "control"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_suffix(".c"), "-ldl"], check=True)
        self.files = [home.resolve() / f"data/state.db{suffix}" for suffix in ("", "-wal", "-journal")]
        control.write_bytes(bytes(8))
        with control.open("r+b") as file:
            self.control = memoryview(mmap.mmap(file.fileno(), 8)).cast("i")
        names = {"JOURNAL": self.files[0], "RECORD": self.record, "CONTROL": control}
        self.prefix = ("env", f"LD_PRELOAD={library}", *(f"DISK_{name}={path}" for name, path in names.items()))
        self._count_as_synced()

    def _count_as_synced(self):
        self.synced = [file.read_bytes() if file.exists() else b"" for file in self.files]
        self.record.write_bytes(b"")

    def fail(self, fault):
        """Makes every call of that kind fail, until `mend`."""
        self.control[1], self.control[0] = 0, FAULTS.index(fault) + 1

    def mend(self):
        self.control[0] = 0

    @property
    def failed_calls(self):
        return self.control[1]

    def lose_power(self, chance):
        """Leaves in the files of a killed server what was synced, and some sectors of the rest.

        Returns how many sectors were dropped. A write whose sync failed is never sure, as on Linux.
        """
        changes = [[] for _ in self.files]
        pending = [[] for _ in self.files]
        sure = set()
        for place, action, file, position, data in self._recorded():
            if action in (SYNC, FAILED_SYNC):
                sure.update(each for each in pending[file] if each < position and action == SYNC)
                pending[file] = [each for each in pending[file] if each >= position]
            elif action == UNLINK:
                self.synced[file], changes[file] = b"", []
            else:
                changes[file].append((place, action, position, data))
                pending[file].append(place)
        share, dropped = chance.choice([0, 0.5, 0.99]), 0
        for path, synced, made in zip(self.files, self.synced, changes, strict=True):
            path.write_bytes(synced)
            with path.open("r+b") as file:
                for place, action, position, data in made:
                    if action == TRUNCATE and (place in sure or chance.random() < share):
                        file.truncate(position)
                    for start, sector in [(position, data)] if place in sure else sectors(position, data):
                        if place in sure or chance.random() < share:
                            file.seek(start), file.write(sector)
                        else:
                            dropped += 1
            if not path.stat().st_size:
                path.unlink()
        self.files[0].with_name("state.db-shm").unlink(missing_ok=True)
        self._count_as_synced()
        return dropped

    def _recorded(self):
        with self.record.open("rb") as record:
            while len(header := record.read(HEADER.size)) == HEADER.size:
                place, (action, file, position, size) = record.tell() - HEADER.size, HEADER.unpack(header)
                if len(data := record.read(size)) == size:
                    yield place, action, file, position, data

    def forget_cut_record(self):
        """Makes room after a kill that came in the middle of a record."""
        end = max((place + HEADER.size + len(data) for place, *_, data in self._recorded()), default=0)
        with self.record.open("r+b") as record:
            record.truncate(end)


def sectors(position, data):
    end = position + len(data)
    starts = [position, *range(position - position % SECTOR + SECTOR, end, SECTOR)] if data else []
    return [(start, data[start - position : start - position + SECTOR - start % SECTOR]) for start in starts]
