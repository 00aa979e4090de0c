import pytest

from aifu_server.engine.dataflow.pipes import Pipe
from aifu_server.model.errors import TooLarge

TEXT = "a" * 30_000
VALUES = pytest.mark.parametrize("value", [TEXT, {"text": TEXT}, [TEXT], {"a": [{"b": TEXT}]}], ids=range(4))


@VALUES
def test_a_stream_that_waits_whole_is_bounded_by_all_that_its_items_hold(value):
    pipe = Pipe(1, buffer_bytes=100_000)
    for index in range(3):
        pipe.put((index,), value)
    with pytest.raises(TooLarge, match="queue_bytes"):
        pipe.put((3,), value)


@VALUES
async def test_an_item_that_is_taken_gives_its_room_back(value):
    pipe = Pipe(1, buffer_bytes=40_000)
    for index in range(10):
        pipe.put((index,), value)
        assert await pipe.get() == ((index,), value)
