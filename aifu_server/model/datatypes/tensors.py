"""Holds an array of any rank without NumPy, and reads and writes it as a `.npy` file or as nested lists."""

import math
import re
import struct
from dataclasses import dataclass
from itertools import chain
from typing import Any

from aifu_server.model.datatypes.walk import MAX_PARTS, Fault, expected

MAGIC = b"\x93NUMPY"
MAX_RANK = 32

_MOST_HEADER_BYTES = 10_000
_ALIGNMENT = 64
_INFERRED = "# dtype inferred"
"""Follows the header of an array that came as JSON. NumPy reads it as a comment."""
_FINE_UNITS = ("ns", "ps", "fs", "as")
"""NumPy turns times in these units into bare integers."""
_CODES = {
    "b1": "?",
    "f2": "e",
    "f4": "f",
    "f8": "d",
    "i1": "b",
    "i2": "h",
    "i4": "i",
    "i8": "q",
    "u1": "B",
    "u2": "H",
    "u4": "I",
    "u8": "Q",
}
_UNIT = r"\[(?:[1-9][0-9]{0,5})?(?:[YMWDhms]|[munpfa]s)\]"
_DTYPE = re.compile(rf"[<>|](?:b1|[iu][1248]|f[248]|c8|c16|[SU][1-9][0-9]{{0,7}}|[Mm]8(?:{_UNIT})?)")
_FIELDS = (
    re.compile(r"""['"]descr['"] *: *(?:['"]([^'"]*)['"]|\[)"""),
    re.compile(r"""['"]fortran_order['"] *: *(True|False)"""),
    re.compile(r"""['"]shape['"] *: *\(((?: *[0-9]{1,18}L? *,)*(?: *[0-9]{1,18}L?)?) *\)"""),
)


@dataclass(frozen=True, slots=True)
class Tensor:
    """Is the plain value of the type `tensor`."""

    dtype: str
    """Is NumPy's code for the type of the items, such as `<f4`."""
    shape: tuple[int, ...]
    data: bytes | memoryview
    fortran: bool = False
    """Says that the first index varies fastest in `data`."""
    inferred: bool = False
    """Says that the sender named no dtype, so that the receiver may choose one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Tensor, (self.dtype, self.shape, bytes(self.data), self.fortran, self.inferred)

    def __sizeof__(self) -> int:
        return len(self.data)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """Returns a new NumPy array. Only NumPy calls this, so the import costs nothing."""
        import numpy as np

        view = np.ndarray(self.shape, self.dtype, self.data, order="F" if self.fortran else "C")
        return view.astype(dtype or view.dtype.newbyteorder("="), order="C")

    def tolist(self) -> Any:
        """Returns the items as nested lists, or as one scalar for rank 0."""
        shape, items = self.shape, self._items()
        if sum(math.prod(shape[:axis]) for axis in range(len(shape))) > MAX_PARTS:
            raise Fault(f"as JSON it has more than {MAX_PARTS} rows; ask for application/x-npy")
        if self.fortran and items:
            places = [0]
            for axis, length in enumerate(shape):
                step = math.prod(shape[:axis])
                places = [place + index * step for place in places for index in range(length)]
            items = [items[place] for place in places]
        for axis in reversed(range(len(shape))):
            length = shape[axis]
            items = [items[row * length : (row + 1) * length] for row in range(math.prod(shape[:axis]))]
        return items[0]

    def _items(self) -> list[Any]:
        order, kind, count = ">" if self.dtype[0] == ">" else "<", self.dtype[1:], math.prod(self.shape)
        if kind in _CODES:
            return list(struct.unpack(f"{order}{count}{_CODES[kind]}", self.data))
        if kind[0] != "U":
            raise Fault(f"JSON has no form for items of {self.dtype}; ask for application/x-npy")
        try:
            text, width = str(self.data, "utf-32-be" if order == ">" else "utf-32-le"), int(kind[1:])
        except UnicodeDecodeError:
            raise Fault("its text is not valid Unicode") from None
        return [text[start : start + width].rstrip("\0") for start in range(0, len(text), width)]


def is_array(value: Any) -> bool:
    """Returns True for an array of NumPy, PyTorch or a similar library."""
    return hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type)


def builtin(value: Any) -> Any:
    """Returns an array, a series or one of their scalars as Python's lists and scalars, and all else as it is."""
    if not hasattr(value, "tolist"):
        return value.to_list() if hasattr(value, "to_list") else value
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M") and type(value).__module__ == "numpy" and value.dtype.str[-3:-1] in _FINE_UNITS:
        value = value.astype(f"{kind}8[us]")
    return value.tolist()


def as_numpy(value: Any) -> Any:
    """Returns a NumPy array, which may share the value's memory."""
    import numpy as np

    if hasattr(value, "filled") and np.ma.is_masked(value):
        raise Fault("an array has no form for masked items; replace them with filled()")
    try:
        if hasattr(value, "detach"):
            value = value.detach().cpu()
            # NumPy lacks bfloat16 and the 8-bit floats, all of which float32 holds exactly.
            narrow = value.is_floating_point() and str(value.dtype) not in ("torch.float16", "torch.float64")
            return (value.float() if narrow else value).numpy(force=True)
        return np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise expected("a rectangular array", value) from None


def tensor(value: Any) -> Tensor:
    """Returns a tensor from an array, nested lists or a scalar."""
    if isinstance(value, Tensor):
        return value
    if not is_array(value):
        return from_lists(value)
    array = as_numpy(value)
    if array.dtype.kind == "O" and all(isinstance(item, str) for item in array.flat):  # as pandas keeps text
        array = array.astype(str)
    _item_size(array.dtype.str)
    return Tensor(array.dtype.str, array.shape, array.tobytes())


def from_lists(value: Any) -> Tensor:
    """Reads nested lists as booleans, int64 or float64, whichever comes first that holds them all."""
    shape, items = [], [value]
    while (kinds := set(map(type, items))) & {list, tuple}:
        if not kinds <= {list, tuple} or len(set(map(len, items))) > 1:
            raise Fault("its rows differ in length")
        shape.append(len(items[0]))
        if len(shape) > MAX_RANK:
            raise Fault(f"more than {MAX_RANK} axes")
        items = list(chain.from_iterable(items))
    if kinds != {bool} and not kinds <= {int, float}:
        raise expected("numbers, or only booleans", next(item for item in items if type(item) not in (int, float)))
    kind = "b1" if kinds == {bool} else "f8" if kinds != {int} else "u8" if max(items) >> 63 > 0 else "i8"
    try:
        data = struct.pack(f"<{len(items)}{_CODES[kind]}", *items)
    except (struct.error, OverflowError):
        raise Fault("no 64-bit type holds all its numbers") from None
    return Tensor(f"<{kind}", tuple(shape), data, inferred=True)


def write_npy(value: Any) -> bytes:
    array = tensor(value)
    header = repr({"descr": array.dtype, "fortran_order": array.fortran, "shape": array.shape})
    header += f" {_INFERRED}" if array.inferred else ""
    header += " " * (-(len(header) + len(MAGIC) + 5) % _ALIGNMENT) + "\n"
    return b"".join((MAGIC, b"\1\0", len(header).to_bytes(2, "little"), header.encode(), array.data))


def read_npy(data: bytes) -> Tensor:
    """Reads a `.npy` file without copying it. Nothing is allocated on the header's word."""
    if not data.startswith(MAGIC) or data[6:8] not in (b"\1\0", b"\2\0", b"\3\0"):
        raise Fault("not a .npy file, as numpy.save writes it; nested lists need application/json", offset=0)
    start = 10 if data[6] == 1 else 12
    end = start + int.from_bytes(data[8:start], "little")
    if end > min(len(data), _MOST_HEADER_BYTES):
        raise Fault("the .npy header is cut short or too long", offset=8)
    header = data[start:end].decode("latin-1")
    dtype, order, lengths = (field.search(header) for field in _FIELDS)
    if not (dtype and order and lengths):
        raise Fault("the .npy header lacks a valid descr, fortran_order or shape", offset=start)
    size = _item_size(dtype[1] or "|V", offset=start)
    shape = tuple(map(int, re.findall("[0-9]+", lengths[1])))
    if len(shape) > MAX_RANK or math.prod(filter(None, shape)) * size >> 62:
        raise Fault(f"the shape is too large, or has more than {MAX_RANK} axes", offset=start)
    if (needed := math.prod(shape) * size) != len(data) - end:
        raise Fault(f"the header's shape needs {needed} bytes, but {len(data) - end} follow", offset=end)
    return Tensor(dtype[1], shape, memoryview(data)[end:], order[1] == "True", _INFERRED in header)


def _item_size(dtype: str, offset: int | None = None) -> int:
    if not _DTYPE.fullmatch(dtype):
        what = "pickled Python objects" if dtype[1:2] == "O" else "items of this dtype"
        raise Fault(f"a tensor holds numbers, booleans, text or times, and no {what}", offset=offset)
    return int(dtype[2:].partition("[")[0]) * (4 if dtype[1] == "U" else 1)
