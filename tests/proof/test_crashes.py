"""What was acknowledged is delivered exactly once, whenever the server is killed."""

import pytest
from harness import Site
from proof.crashing import HOME, SEED, Trial, patched

SETTINGS = """
[outbound]
allow = ["127.0.0.1"]
[limits]
memory_bytes = 4_000_000
"""

NO_JOURNAL = """
import asyncio
from aifu_server.db.instances import InstanceJournal
InstanceJournal.write = lambda self, change, done, fail_fast: asyncio.get_running_loop().call_soon(done, None)
"""
NO_IDEMPOTENCY = """
from aifu_server.db.idempotency import IdempotencyTable
async def find_none(self, key): return None
IdempotencyTable.find = find_none
"""


@pytest.mark.parametrize(
    ("kills", "copies"), [pytest.param(8, 2, marks=pytest.mark.slow), pytest.param(200, 4, marks=pytest.mark.long)]
)
async def test_nothing_is_lost_or_doubled_across_kills(own_server, kills, copies):
    server = own_server(SETTINGS, samples=HOME)
    with Site() as site:
        figures = await Trial(server, site, SEED).run(kills, copies)
    print(dict(figures))
    assert (figures["kills"], figures["lost"], figures["doubled"], figures["wrong"]) == (kills, 0, 0, 0), figures
    assert figures["given_up"] <= kills // 4, figures
    assert figures["requests_cut_off"] >= kills and figures["dropped"] > 0
    assert "Traceback" not in server.log


@pytest.mark.slow
@pytest.mark.parametrize(
    ("patch", "kills", "fault"), [(NO_JOURNAL, 1, "lost"), (NO_IDEMPOTENCY, 0, "doubled")], ids=["journal", "receipts"]
)
async def test_the_checker_fails_a_server_that_has_a_part_switched_off(own_server, patch, kills, fault):
    server = own_server("[outbound]\nallow = ['127.0.0.1']", samples=HOME)
    server.kill()
    server.start(prefix=patched(patch))
    with Site() as site:
        figures = await Trial(server, site, SEED, patience=1, prefix=patched(patch)).run(kills, copies=1)
    assert figures[fault] > 0 and figures["wrong"] > 0, figures
