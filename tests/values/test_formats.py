"""The formats that aifu parses itself: `.npy` files, multipart bodies and the frames of workers."""

import io
import pickle
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from values.samples import npy

from aifu_server.engine.calls.placements.workers.protocol import Frames, frame
from aifu_server.model import multipart
from aifu_server.model.bundles import bundle, from_queue, unbundle
from aifu_server.model.datatypes import conversion, parse_type
from aifu_server.model.datatypes.files import Joined, MemoryFile
from aifu_server.model.errors import Malformed, UnsupportedMedia
from aifu_server.model.graph import Port
from aifu_server.service.jobs.payloads import unpack

TENSOR = parse_type("tensor")
SHAPES = arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)
NUMBERS = (
    arrays.boolean_dtypes() | arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes()
)
FORM = "multipart/form-data; boundary=b"


@given(arrays.arrays(NUMBERS | arrays.complex_number_dtypes() | arrays.unicode_string_dtypes(), SHAPES), st.booleans())
def test_a_npy_file_is_read_and_written_as_numpy_does(array, fortran):
    array = array.copy(order="F" if fortran else "C")
    plain = TENSOR.decode(npy(array))
    np.testing.assert_array_equal(np.load(io.BytesIO(TENSOR.encode(plain))), array, strict=True)
    np.testing.assert_array_equal(np.asarray(plain), array)
    if array.dtype.kind != "c":
        assert repr(plain.tolist()) == repr(array.tolist())


@given(
    st.lists(
        st.tuples(
            st.integers(0, 140), st.integers(0, 3), st.binary(max_size=3) | st.sampled_from([b"9" * 18, b"O", b"-"])
        ),
        max_size=3,
    )
)
def test_a_damaged_npy_file_is_refused_or_holds_what_its_header_says(edits):
    data = bytearray(npy(np.arange(6, dtype="<i2").reshape(2, 3)))
    for place, count, replacement in edits:
        data[place : place + count] = replacement
    with suppress(Malformed):
        plain = TENSOR.decode(bytes(data))
        assert np.asarray(plain).nbytes == len(plain.data) <= len(data)


@pytest.mark.parametrize(
    ("value", "dtype"),
    [([[1, 2]], "int64"), ([1, 2.5], "float64"), ([True], "bool"), (3, "int64"), ([2**63], "uint64")],
)
def test_nested_lists_get_numpys_dtype_and_stay_inferred_through_their_bytes(value, dtype):
    data = TENSOR.encode(TENSOR.from_json(value))
    assert (np.load(io.BytesIO(data)).dtype, TENSOR.to_json(TENSOR.decode(data))) == (dtype, value)
    assert TENSOR.decode(data).inferred


@pytest.mark.parametrize("value", [[[1], [1, 2]], [1, [2]], [1, True], ["1"], [None], {"a": 1}, [-1, 2**63]])
def test_lists_that_are_no_array_are_refused(value):
    with pytest.raises(Malformed):
        TENSOR.from_json(value)


def test_an_empty_array_with_a_huge_axis_is_not_written_as_json():
    with pytest.raises(Malformed, match="rows"):
        TENSOR.to_json(TENSOR.decode(npy(np.empty((10**12, 0)))))


def test_a_tensor_fits_an_array_of_numbers_and_a_description_may_use_its_name_as_an_alias():
    rows = parse_type("float64[2][]")
    assert conversion(TENSOR, rows)(conversion(rows, TENSOR)([[1.5, 2.0]])) == [[1.5, 2.0]]
    assert parse_type("Tensor", {"Tensor": "float32[]"}).text == "float32[]"


def split_at(body, cuts):
    splitter, parts, edges = multipart.Splitter(FORM), [], [0, *sorted(cuts), len(body)]
    for start, end in pairwise(edges):
        for piece in splitter.feed(body[start:end]):
            parts.append((piece, b"") if isinstance(piece, multipart.Head) else (parts[-1][0], parts.pop()[1] + piece))
    splitter.close()
    return parts


AWKWARD = st.lists(st.sampled_from([b"\r\n", b"\r", b"\n", b"-", b"--", b"\r\n--a", b"x", b"\n--b"]), max_size=5).map(
    b"".join
)
CUTS = st.lists(st.integers(0, 250), max_size=30) | st.just(range(250))


@given(st.lists(AWKWARD.filter(lambda data: b"\r\n--b" not in b"\r\n" + data), max_size=3), CUTS)
def test_parts_are_the_same_however_their_body_arrives(contents, cuts):
    head = b'--b\r\nContent-Disposition: form-data; name="a"\r\n\r\n'
    body = b"".join(head + data + b"\r\n" for data in contents) + b"--b--"
    assert split_at(body, cuts) == [(multipart.Head("a", None, ""), data) for data in contents]


_WORDS = [
    b"--b",
    b"\r\n",
    b"--",
    b"Content-Disposition: form-data",
    b"; name=a",
    b"; name*0*=x''%ff",
    b"; name*=",
    b'"',
    b"\xff",
]


@given(st.lists(st.sampled_from(_WORDS), max_size=14).map(b"".join), CUTS)
def test_any_body_is_split_or_refused_alike_whole_and_in_pieces(tail, cuts):
    def outcome(cuts):
        try:
            return split_at(b"--b\r\nContent-Disposition: form-data" + tail + b"\r\n\r\n\r\n--b--", cuts)
        except (Malformed, UnsupportedMedia):
            return None

    assert outcome(cuts) == outcome([])


@pytest.mark.parametrize("name", ["a", "é ü", 'say "a"; b', "back\\slash"])
def test_a_name_survives_a_multipart_body(name):
    parts = [(multipart.Head(name, f"{name}.wav", "audio/wav"), b"\r\n--")]
    body = multipart.join(parts)
    assert multipart.split(body, multipart.content_type_of(body)) == parts


@given(st.lists(st.binary(max_size=5), max_size=4), st.integers(0, 22), st.integers(0, 22))
def test_joined_and_bundled_files_read_as_their_parts(contents, start, count):
    assert Joined(contents).read(start, count) == b"".join(contents)[start : start + count]
    files = [MemoryFile(data, ".a") for data in contents]
    assert unbundle(bundle(b"note", files)) == (b"note", files)


@given(st.lists(st.sampled_from([0, 3, 70_000]), max_size=3), st.sampled_from([999, 65_536, 10**6]))
def test_messages_for_workers_are_the_same_however_they_arrive(sizes, step):
    buffers = [bytearray([size % 251]) * size for size in sizes]
    stream = b"".join([*frame((1, *map(pickle.PickleBuffer, buffers))), *frame((2,))] * 2)
    frames = Frames()
    arrived = [
        message for start in range(0, len(stream), step) for message in frames.feed(stream[start : start + step])
    ]
    assert arrived == [(1, *buffers), (2,)] * 2


def test_files_that_were_stored_for_a_queue_and_a_job_open():
    port, stored = Port("in", parse_type("uint8[][]"), files=True), Path(__file__).with_name("stored")
    files = [MemoryFile(b"ab", ".wav"), MemoryFile(b"c")]
    assert from_queue(port, (stored / "queued-files.bin").read_bytes()) == files
    assert unpack([port], (stored / "job-files.bin").read_bytes()) == {"in": files}
    assert from_queue(Port("in", port.type), (stored / "queued-files.bin").read_bytes()) == [b"ab", b"c"]
