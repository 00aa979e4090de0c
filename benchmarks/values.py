"""What large values cost: between two modules, as an upload, and as they grow. Exits with 1 if a target is missed.

A frame's passage is timed by the modules themselves, from the first one's return to the second one's start, beside one
copy of the same frame. Where the second runs in a worker, the two processes share the machine's clock.

Usage: python benchmarks/values.py [MIB]    (the upload's size, by default 1024)
"""

import io
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from harness import Server, ok

ROUNDS = 40
MIB = 1 << 20
STORE = """
    import time
    from pathlib import Path
    import numpy as np
    from pydantic import BaseModel
    from aifu_server import aim

    FRAME = np.full((1080, 1920, 3), 7, np.uint8)

    class Record(BaseModel):
        id: int
        name: str
        score: float

    class Table(BaseModel):
        records: list[Record]

    @aim(outputs=("Frame", "At"))
    def give(start: int) -> tuple[np.ndarray, float]: return FRAME, time.monotonic()
    @aim
    def in_thread(frame: np.ndarray, at: float) -> float: return time.monotonic() - at
    @aim(runs="process")
    def in_process(frame: np.ndarray, at: float) -> float: return time.monotonic() - at
    @aim
    def copy(start: int) -> float:
        began = time.monotonic()
        FRAME.copy()
        return time.monotonic() - began
    @aim
    def weigh(file: Path) -> int: return file.stat().st_size
    @aim
    def array(value: np.ndarray) -> np.ndarray: return value
    @aim
    def table(value: Table) -> Table: return value
"""


def peak_mib(server):
    lines = Path(f"/proc/{server.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def upload(server, mib):
    ok(server.http.post("/aifu/v1/run/weigh", content=b"a"))
    before = peak_mib(server)
    answer = server.http.post("/aifu/v1/run/weigh", content=(bytes(MIB) for _ in range(mib)), timeout=600)
    assert ok(answer).json() == mib * MIB
    yield f"MiB added by a {mib} MiB upload to a Path", peak_mib(server) - before, 60


def frames(server):
    for module in ("in_thread", "in_process"):
        channels = ["start -> give.start", f"give.Frame -> {module}.frame", f"give.At -> {module}.at"]
        ok(server.upload(f"to_{module}", *channels, f"{module}.Output -> Output"))
    names = ("copy", "to_in_thread", "to_in_process")
    rounds = [[ok(server.run(name, start=0)).json()["outputs"]["Output"] for name in names] for _ in range(ROUNDS)]
    copy, thread, process = map(statistics.median, zip(*rounds, strict=True))
    yield f"a 1080p frame to a thread, in copies of {copy * 1000:.2f} ms", thread / copy, 3
    yield "a 1080p frame to a worker process, in copies", process / copy, 10


def growth(server):
    def npy(count):
        np.save(file := io.BytesIO(), np.ones((count, 100), np.float32))
        return {"content": file.getvalue()}

    def lists(count):
        return {"json": {"inputs": {"In": [[0.5] * 10] * count}}}

    def records(count):
        return {"json": {"inputs": {"In": {"records": [{"id": 1, "name": "a", "score": 0.5}] * count}}}}

    for module, what, body in (("array", ".npy", npy), ("array", "JSON array", lists), ("table", "model", records)):
        channels = ["In -> first.value", "first.Output -> second.value", "second.Output -> Out"]
        ok(server.upload("twice", *channels, first=module, second=module))
        requests = [server.http.build_request("POST", "/aifu/v1/run/twice", **body(count)) for count in (2000, 20_000)]
        small, large = map(
            statistics.median, zip(*([seconds(server, each) for each in requests] for _ in range(9)), strict=True)
        )
        yield f"ten times the {what} through two modules, from {small * 1000:.1f} ms", large / small, 15


def seconds(server, request):
    began = time.perf_counter()
    ok(server.http.send(request))
    return time.perf_counter() - began


def main():
    mib = int(sys.argv[1]) if len(sys.argv) > 1 else 1024
    with tempfile.TemporaryDirectory() as home, Server(home, files={"store/large.py": STORE}, samples=None) as server:
        server.start()
        rows = [*upload(server, mib), *frames(server), *growth(server)]
    for what, figure, most in rows:
        print(f"{figure:6.1f} (at most {most:2})  {what}")
    return any(figure > most for _, figure, most in rows)


if __name__ == "__main__":
    sys.exit(main())
