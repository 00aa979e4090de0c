"""Saved state as it is stored: in chunks, of which a change writes few."""

import pickle
import random
from copy import copy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aifu_server.engine.instances.state import change_state, read_state
from aifu_server.model.errors import Damaged
from aifu_server.model.messages import Kind, Message


class Disk:
    def __init__(self, messages=()):
        self.messages = list(messages)
        self.saved, self.chunks = read_state(self.messages)

    def save(self, saved):
        """Returns how many bytes that wrote."""
        change = change_state(self.chunks, self.saved, saved)
        assert set(change.removed) <= set(self.messages)
        self.messages = list({*self.messages, *change.added} - set(change.removed))
        self.saved, self.chunks = saved, change.chunks
        return sum(message.size for message in change.added)

    def check(self):
        assert read_state(self.messages) == (self.saved, self.chunks)


@given(st.randoms(use_true_random=True), st.booleans())
def test_any_series_of_edits_reads_back(chance, repetitive):
    def some_bytes():
        size = chance.choice([0, 1, 100, 4000, 30_000])
        return bytes(size) if repetitive else chance.randbytes(size)

    disk, data = Disk(), b""
    for _ in range(20):
        edges = [0, len(data), *(sum(each.size for each in disk.chunks.get("a", [])[:n]) for n in range(1, 5))]
        start, end = sorted(chance.choice([chance.choice(edges), chance.randint(0, len(data))]) for _ in "ab")
        data = data[:start] + some_bytes() + data[chance.choice([start, end]) :]
        disk.save({"a": data} | ({"b": some_bytes()} if chance.random() < 0.5 else {}))
        disk.check()


@pytest.mark.parametrize("window", [None, 500])
def test_a_turn_added_to_a_long_history_writes_about_that_turn(window):
    chance, disk, history, written = random.Random(1), Disk(), [], []
    for _ in range(1500):
        history = [*history, chance.randbytes(50).hex()][-(window or 10**9) :]
        written.append(disk.save({"chat": pickle.dumps(history, 5)}))
    disk.check()
    assert sum(written[1000:]) / 500 < 10_000
    assert len(disk.messages) < len(disk.saved["chat"]) / 1000


def test_state_that_was_stored_whole_is_read_and_replaced():
    data = pickle.dumps({"chat": b"old", "other": b"same"})
    disk = Disk([Message(Kind.STATE, "", data, len(data))])
    assert disk.saved == {"chat": b"old", "other": b"same"}
    disk.save({"chat": b"new", "other": b"same"})
    disk.check()


def test_a_missing_chunk_is_noticed():
    disk = Disk()
    disk.save({"a": random.Random(1).randbytes(20_000)})
    with pytest.raises(Damaged):
        read_state([copy(each) for each in disk.messages if each is not disk.chunks["a"][1]])
