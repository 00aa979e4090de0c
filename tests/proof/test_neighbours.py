"""No account can stop another."""

import asyncio
import re
import time

import pytest
from harness import Server, ok
from proof.neighbours import MODULES, SETTINGS, ordinary_work, pressure

REFUSED_BY = {"waiting_calls", "memory_bytes", "stored_bytes", "queue_messages"}
STALL_SECONDS = 4
"""On a busy machine, a client that works as usual may stall for the benchmark's one second."""


@pytest.mark.parametrize(
    ("seed", "seconds"), [pytest.param(1, 8, marks=pytest.mark.slow), pytest.param(2, 120, marks=pytest.mark.long)]
)
async def test_while_one_account_floods_stalls_and_fills_its_quota_another_gets_no_error(tmp_path, seed, seconds):
    patient = {"AIFU_LIMITS__STALL_SECONDS": str(STALL_SECONDS)}
    with Server(tmp_path, SETTINGS, {"store/m.py": MODULES}, samples=None, environment=patient) as server:
        noisy, quiet = server.add_account("noisy"), server.add_account("quiet")
        server.start()
        end = time.monotonic() + seconds
        async with asyncio.timeout(seconds + 60):
            async with pressure(server, noisy, seed, STALL_SECONDS) as refusals:
                await ordinary_work(server, quiet, lambda: time.monotonic() > end and refusals.keys() >= REFUSED_BY)
            assert refusals.keys() == REFUSED_BY
            while (
                len(set(re.findall(r"^aifu_(?:queue_)?memory_bytes (.*)", ok(server.http.get("/metrics")).text, re.M)))
                != 1
            ):
                await asyncio.sleep(0.05)  # until nothing is counted but queues
        assert "Traceback" not in server.log
