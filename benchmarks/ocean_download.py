"""The server's peak memory while it sells 1 GiB, against that while it sells 16 MiB. Needs Linux and the extra `ocean`.

Usage: python benchmarks/ocean_download.py
"""

import hashlib
import re
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from ocean.world import World

MIB = 1 << 20
WORST_RATIO = 1.25
BLOCK = bytes(range(256)) * (MIB // 256)


def page(mebibytes):
    """Writes the file itself, since a `Site` would want all of it in memory."""

    def answer(request):
        request.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % (mebibytes * MIB))
        for _ in range(mebibytes):
            request.wfile.write(BLOCK)
        request.wfile = Path("/dev/null").open("wb")  # noqa: SIM115
        return 200, b""

    return answer


def sell(world, mebibytes, pause=0):
    """Gives the server's peak resident memory so far, in MiB. The buyer stands still for `pause` seconds first."""
    buyer, asset = world.wallet(), world.publish(world.file(page(mebibytes)))
    query = world.download_query(buyer, asset, world.order(buyer, asset))
    received, expected = hashlib.sha256(), hashlib.sha256()
    with world.http.stream("GET", "download", params=query) as response:
        time.sleep(pause)
        for chunk in response.raise_for_status().iter_raw():
            received.update(chunk)
    for _ in range(mebibytes):
        expected.update(BLOCK)
    if received.digest() != expected.digest():
        sys.exit("The download differs from the file.")
    status = Path(f"/proc/{world.server.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def main():
    with tempfile.TemporaryDirectory() as home, World(home) as world:
        small, large = sell(world, 16), sell(world, 1024, pause=3)
    print(f"Peak memory: {small:.1f} MiB after 16 MiB, {large:.1f} MiB after 1 GiB.")
    print(f"Ratio {large / small:.2f} (at most {WORST_RATIO})")
    return large / small > WORST_RATIO


if __name__ == "__main__":
    sys.exit(main())
