"""What the SDK makes of Python values before it sends them."""

import numpy as np
import pytest

from aifu_server.client.ports import to_plain
from aifu_server.model.datatypes import parse_type
from aifu_server.model.graph import Port


@pytest.mark.parametrize(
    ("kind", "value", "sent"),
    [
        ("string", np.datetime64("2024-01-31T12:00", "ns"), "2024-01-31T12:00:00"),
        ("string[]", np.array([5 * 10**9], "m8[ns]"), ["PT5S"]),
        ("json", {"at": np.array(["2024-01-31"], "M8[ns]")}, {"at": ["2024-01-31T00:00:00"]}),
    ],
)
def test_times_in_nanoseconds_are_sent_as_times(kind, value, sent):
    assert to_plain(Port("In", parse_type(kind)), value) == sent
