import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest
from harness import SAMPLES

from aifu_server import Context, PortType, Reject, aim
from aifu_server.client import Conflict, Invalid, ModuleFailed, NotFound, Rejected
from aifu_server.testing import Instance, run


def test_a_workflow_of_a_home_gives_what_the_sdk_would():
    assert run("tidy", text=" a ", home=SAMPLES) == {"Stripped": "a", "Result": "A"}
    assert run("loud-words", text="a b", home=SAMPLES) == {"Word": ["A", "B"]}
    assert run(SAMPLES / "workflows/tidy.toml", text="a", home=SAMPLES)["Result"] == "A"
    with pytest.raises(NotFound, match="Did you mean 'tidy'"):
        run("tidi", home=SAMPLES)
    assert not (SAMPLES / "data").exists()


def test_a_function_needs_no_home_and_any_port_name_will_do():
    @aim(runs="process")
    def scale(home: Annotated[np.ndarray, PortType("float32[]")], context: Context) -> Iterator[list[float]]:
        yield home * context.settings["by"]

    assert run(scale, {"home": np.arange(2)}, settings={"by": 2}) == {"Output": [[0, 2]]}


def test_a_failure_restores_the_state_and_closing_closes_the_object():
    closed = []

    @aim
    @dataclass
    class Stock:
        count: int = 0

        def __call__(self, change: int) -> int:
            self.count += change
            if self.count < 0:
                raise Reject("too few")
            return self.count

        def close(self):
            closed.append(self.count)

    with Instance(Stock) as stock:
        stock.exchange(change=2)
        with pytest.raises(Rejected, match="too few") as rejected:
            stock.exchange(change=-5)
        assert (rejected.value.module, stock.exchange(change=1)) == ("Stock", {"Output": 3})
    assert closed == [3]
    with pytest.raises(Conflict):
        stock.exchange(change=1)


def test_the_engine_finds_what_a_direct_call_would_miss():
    @aim
    def wrong(text: str) -> int:
        return text

    @aim
    def shapeless(text):
        return text

    with pytest.raises(ModuleFailed, match="Output"):
        run(wrong, text="a")
    with pytest.raises(Invalid, match="The right shape"):
        run(shapeless, text="a")


def test_a_store_is_imported_once_until_it_is_edited(tmp_path):
    source = "import random\nfrom aifu_server import aim\nLOT = random.random()\n@aim\ndef lot() -> float: return LOT\n"
    (tmp_path / "store").mkdir()
    (tmp_path / "store/lot.py").write_text(source)
    first = run("lot", home=tmp_path)
    assert run("lot", home=tmp_path) == first
    (tmp_path / "store/lot.py").write_text(source + "\n")
    assert run("lot", home=tmp_path) != first


@pytest.mark.slow
def test_a_homes_placement_holds_and_its_worker_ends(tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/pid.py").write_text(
        "import os, aifu_server\n@aifu_server.aim\ndef pid() -> int: return os.getpid()"
    )
    (tmp_path / "aifu.toml").write_text('[modules.pid]\nruns = "process"')
    with pytest.raises(ProcessLookupError):
        os.kill(run("pid", home=tmp_path)["Output"], 0)
