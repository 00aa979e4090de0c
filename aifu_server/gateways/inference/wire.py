"""Reads and writes the protocol's tensors, as JSON or in binary. It knows nothing of ports, and raises `Fault`.

Nothing is allocated on a shape's word: each count is first compared with the data that came.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from aifu_server.model.datatypes import values
from aifu_server.model.datatypes.layouts import NUMBERS, Number
from aifu_server.model.datatypes.tensors import MAX_RANK
from aifu_server.model.datatypes.walk import MAX_PARTS, Fault, each

NUMERIC = {name.upper().replace("FLOAT", "FP"): number for name, number in NUMBERS.items() if not name.endswith("24")}
DTYPES = {"BOOL": "b1"} | {name: f"{number.text[0]}{number.size}" for name, number in NUMERIC.items()}
"""Has NumPy's code for each datatype of a fixed size."""

_PACKERS = {name: values.packer(number, None) for name, number in NUMBERS.items()}
_each_utf8 = each(values.utf8)
_LENGTH = struct.Struct("<I")
_CHUNK = 1 << 16
"""So many numbers are converted at a time, since each takes 32 bytes as a Python object."""


@dataclass(slots=True)
class WireTensor:
    """Holds a tensor whose data fits its datatype and its shape."""

    datatype: str
    shape: tuple[int, ...]
    data: Any
    """Is a list of bytes for `BYTES`, and else the items' bytes, little-endian and row-major."""


def read_head(described: dict[str, Any]) -> tuple[str, tuple[int, ...]]:
    """Returns a tensor's datatype and shape."""
    datatype, shape = described.get("datatype"), described.get("shape")
    if not isinstance(datatype, str) or (datatype != "BYTES" and datatype not in DTYPES):
        raise Fault(f"its datatype must be one of {', '.join(DTYPES)} and BYTES")
    if type(shape) is not list or len(shape) > MAX_RANK:
        raise Fault(f"its shape must be a list of at most {MAX_RANK} lengths")
    count = 1
    for length in shape:
        if type(length) is not int or length < 0:
            raise Fault("the lengths in its shape must be integers, and not negative")
        count *= length or 1
    if count >> 56:
        raise Fault("its shape is too large")
    return datatype, tuple(shape)


def from_binary(datatype: str, shape: tuple[int, ...], data: memoryview) -> WireTensor:
    count = math.prod(shape)
    if datatype == "BYTES":
        return WireTensor(datatype, shape, _split(data, count))
    if (needed := count * int(DTYPES[datatype][1])) != len(data):
        raise Fault(f"{datatype} of the shape {list(shape)} takes {needed} bytes, but binary_data_size is {len(data)}")
    if datatype == "BOOL" and bytes(data).translate(None, b"\0\1"):
        raise Fault("a BOOL is the byte 0 or 1")
    return WireTensor(datatype, shape, data)


def _split(data: memoryview, count: int) -> list[bytes]:
    wrong = Fault(f"its {len(data)} bytes are not the {count} elements of its shape, each after its length as a uint32")
    if count * _LENGTH.size > len(data):
        raise wrong
    if count > MAX_PARTS:
        raise Fault(f"it has more than {MAX_PARTS} elements")
    elements, end = [], 0
    for _ in range(count):
        if (start := end + _LENGTH.size) > len(data):
            raise wrong
        end = start + _LENGTH.unpack_from(data, end)[0]
        elements.append(bytes(data[start:end]))
    if end != len(data):
        raise wrong
    return elements


def from_json(datatype: str, shape: tuple[int, ...], data: Any) -> WireTensor:
    if type(data) is not list:
        raise Fault("it needs a list as `data`, or else the parameter binary_data_size")
    items, nesting = flatten(data)
    if len(items) != math.prod(shape) or (len(items) > 1 and len(nesting) > 1 and nesting != shape):
        raise Fault(f"its data has the shape {list(nesting)}, not {list(shape)}")
    if datatype == "BYTES":
        return WireTensor(datatype, shape, _each_utf8(items))
    return WireTensor(datatype, shape, pack(datatype, items))


def flatten(rows: list[Any]) -> tuple[list[Any], tuple[int, ...]]:
    """Returns the items of nested lists, and the lists' shape."""
    shape = [len(rows)]
    while rows and type(rows[0]) is list:
        shape.append(len(rows[0]))
        if any(type(row) is not list or len(row) != shape[-1] for row in rows):
            raise Fault("its rows differ in length")
        rows = list(chain.from_iterable(rows))
    return rows, tuple(shape)


def pack(datatype: str, items: Sequence[Any], within: Number | None = None) -> bytes:
    """Checks numbers or booleans, and returns their bytes. `within` may have a narrower range than the datatype."""
    if datatype == "BOOL":
        return bytes(each(values.boolean)(items))
    checked = _PACKERS[(within or NUMERIC[datatype]).text](items)
    return struct.pack(f"<{len(checked)}e", *checked) if datatype == "FP16" else checked.tobytes()


def unpack(datatype: str, data: bytes | memoryview) -> tuple[Any, ...]:
    code = "?" if datatype == "BOOL" else NUMERIC[datatype].packed_code
    return struct.unpack(f"<{len(data) // int(DTYPES[datatype][1])}{code}", data)


def converted(tensor: WireTensor, datatype: str, within: Number | None = None) -> WireTensor:
    """Returns the tensor in another numeric datatype. The range is checked, and only a whole float is an integer."""
    if tensor.datatype == datatype and (within is None or within.size == NUMERIC[datatype].size):
        return tensor
    if tensor.datatype not in NUMERIC or datatype not in NUMERIC:
        raise Fault(f"its datatype must be {datatype}, not {tensor.datatype}")
    step = _CHUNK * NUMERIC[tensor.datatype].size
    chunks = (unpack(tensor.datatype, tensor.data[at : at + step]) for at in range(0, len(tensor.data), step))
    try:
        return WireTensor(datatype, tensor.shape, b"".join(pack(datatype, chunk, within) for chunk in chunks))
    except Fault as fault:
        raise Fault(f"it cannot be converted to {datatype}: {fault.reason}") from None


def stack(tensors: Sequence[WireTensor]) -> WireTensor:
    """Joins one or more tensors on a new first axis."""
    datatype, shape = tensors[0].datatype, tensors[0].shape
    if any(each.shape != shape or each.datatype != datatype for each in tensors):
        raise Fault("its items differ in shape or in datatype")
    pieces = [each.data for each in tensors]
    data = list(chain.from_iterable(pieces)) if datatype == "BYTES" else b"".join(pieces)
    return WireTensor(datatype, (len(tensors), *shape), data)


def to_binary(tensor: WireTensor) -> bytes | memoryview:
    if tensor.datatype != "BYTES":
        return tensor.data  # type: ignore[no-any-return]
    return b"".join(piece for element in tensor.data for piece in (_LENGTH.pack(len(element)), element))


def to_json(tensor: WireTensor) -> Sequence[Any]:
    if tensor.datatype == "BYTES":
        try:
            return [element.decode() for element in tensor.data]
        except UnicodeDecodeError:
            raise Fault("bytes that are not UTF-8") from None
    items = unpack(tensor.datatype, tensor.data)
    if tensor.datatype.startswith("FP") and not math.isfinite(sum(items)) and not all(map(math.isfinite, items)):
        raise Fault("NaN or infinity")
    return items
