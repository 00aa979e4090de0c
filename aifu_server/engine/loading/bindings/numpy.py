"""Converts the arrays of NumPy and PyTorch. It is imported only for a module that has one in an annotation."""

from array import array
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from aifu_server.authoring import PortType
from aifu_server.engine.loading.bindings.hints import Unsupported
from aifu_server.engine.loading.bindings.parts import Part
from aifu_server.engine.loading.native import duplicate
from aifu_server.model.datatypes import tensors
from aifu_server.model.datatypes.layouts import BYTE, SCALARS, TENSOR, Array, Boolean, Layout, Number
from aifu_server.model.datatypes.walk import Fault
from aifu_server.model.names import quote

_CASTABLE = {"b": "b", "i": "iu", "u": "iu", "f": "fiu", "c": "cfiu"}
"""The kinds of dtype from which a result may be cast to each kind."""

Shape = tuple[int | None, ...]


@dataclass(frozen=True)
class _Arrays:
    """Checks arrays against one annotation."""

    torch: Any
    """PyTorch's module if the annotation is its tensor, or else None."""
    dtype: "np.dtype[Any] | None"
    shape: Shape | None
    item: Number | Boolean | None = None
    """The type of the items in the port's bytes, unless it is a tensor."""

    def result(self, value: Any) -> Any:
        """Returns a module's result as a NumPy array, cast to the dtype. It may share the result's memory."""
        numbers = tensors.as_numpy(value)
        self._check_shape(numbers.shape)
        if self.item is not None:
            numbers = _cast(numbers, _stored(self.item), self.item)
        return numbers if self.dtype is None else _cast(numbers, self.dtype)

    def keep(self, value: Any) -> Any:
        if self._is_right(value):
            self._check_shape(tuple(value.shape))
            return duplicate(value)
        numbers = self.result(value)
        return self._wrapped(numbers.copy() if numbers is value or not numbers.flags.owndata else numbers)

    def accept(self, value: Any) -> Any:
        self._check_shape(tuple(value.shape))
        return value if self._is_right(value) else self._input(tensors.as_numpy(value), inferred=False)

    def read(self, plain: tensors.Tensor) -> Any:
        self._check_shape(plain.shape)
        return self._input(np.asarray(plain), plain.inferred)

    def _input(self, numbers: Any, inferred: bool) -> Any:
        dtype = self.dtype
        if dtype is None and self.torch and inferred and numbers.dtype.kind == "f":
            dtype = np.dtype(np.float32)
        if dtype is not None and numbers.dtype != dtype:
            if not inferred and not (self.item and np.can_cast(numbers.dtype, dtype)):
                raise Fault(f"expected an array of {dtype.name}, got one of {numbers.dtype.name}; convert it first")
            if dtype.kind in "iu" and numbers.dtype.kind == "f" and _whole(numbers):
                numbers = numbers.astype(np.int64)
            numbers = _cast(numbers, dtype)
        return self._wrapped(numbers)

    def _is_right(self, value: Any) -> bool:
        if not isinstance(value, self.torch.Tensor if self.torch else np.ndarray):
            return False
        if self.item is not None and _stored(self.item).itemsize != self.item.size:  # its range must be checked
            return False
        return self.dtype is None or str(value.dtype).removeprefix("torch.") == self.dtype.name

    def _wrapped(self, numbers: Any) -> Any:
        try:
            return self.torch.from_numpy(numbers) if self.torch else numbers
        except (TypeError, ValueError):
            raise Fault(f"PyTorch has no tensors of {numbers.dtype.name}") from None

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        wanted = self.shape
        if wanted is not None and (
            len(shape) != len(wanted) or any(one not in (None, other) for one, other in zip(wanted, shape, strict=True))
        ):
            lengths = ", ".join("any" if length is None else str(length) for length in wanted)
            raise Fault(f"expected an array of shape ({lengths}), got {shape}")


def array_part(hint: Any, wanted: Layout | None, stated: PortType, torch: Any = None) -> Part:
    """Binds an array to the layout that is `wanted`, to the vector that its annotation names, or else to `tensor`."""
    annotated = _annotated_dtype(hint)
    item = None if annotated is None else SCALARS.get("boolean" if annotated.kind == "b" else annotated.name)
    detailed = stated.dtype is not None or stated.shape is not None
    if wanted == TENSOR or (wanted is None and (detailed or item is None)):
        return _tensor_part(_Arrays(torch, _dtype(stated.dtype, annotated), _shape(stated.shape)))
    if detailed:
        raise Unsupported("PortType takes a dtype and a shape only for a tensor")
    layout = wanted or Array(item or BYTE)
    return _list_part(layout, annotated, torch, any_rank=wanted is None)


def _tensor_part(arrays: _Arrays) -> Part:
    kinds = {"b": "boolean", "i": "integer", "u": "integer"}
    items = {"type": "number" if arrays.dtype is None else kinds.get(arrays.dtype.kind, "number")}
    schema: dict[str, Any] = {"type": ["array", "number", "boolean"], "items": {}} if arrays.shape is None else items
    for length in reversed(arrays.shape or ()):
        schema = {"type": "array", "items": schema} | (
            {} if length is None else {"minItems": length, "maxItems": length}
        )
    schema |= {} if arrays.dtype is None else {"x-dtype": arrays.dtype.name}
    schema |= {} if arrays.shape is None else {"x-shape": list(arrays.shape)}

    def read(plain: tensors.Tensor) -> Any:
        if plain.inferred and not plain.data and arrays.shape:  # an empty list cannot show the axes inside it
            inner = tuple(length or 0 for length in arrays.shape[len(plain.shape) :])
            plain = tensors.Tensor(plain.dtype, plain.shape + inner, b"", inferred=True)
        return arrays.read(plain)

    return Part(TENSOR, read, lambda value: tensors.tensor(arrays.result(value)), schema, arrays.keep, arrays.accept)


def _list_part(layout: Layout, annotated: "np.dtype[Any] | None", torch: Any, any_rank: bool) -> Part:
    """Binds an array to nested arrays of the standard's grammar."""
    item, lengths = layout, []
    while isinstance(item, Array):
        lengths.append(item.length)
        item = item.item
    if not lengths or not isinstance(item, (Number, Boolean)):
        raise Unsupported(f"{quote(layout.text)} cannot carry a NumPy array, which needs an array of numbers")
    scalar, stored = item, _stored(item)
    if annotated is not None and not np.can_cast(stored, annotated):
        raise Unsupported(f"{quote(layout.text)} does not fit an array of {annotated.name}")
    arrays = _Arrays(torch, stored if annotated is None else annotated, None if any_rank else tuple(lengths), scalar)

    def read(plain: Any) -> Any:
        if isinstance(plain, tensors.Tensor):
            return arrays.read(plain)
        try:
            numbers = np.array(_rows(plain, len(lengths)), dtype=arrays.dtype)
        except ValueError:
            raise Fault("its rows differ in length") from None
        numbers = numbers.reshape(numbers.shape + tuple(length or 0 for length in lengths[numbers.ndim :]))
        return torch.from_numpy(numbers) if torch else numbers

    def write(value: Any) -> Any:
        numbers = arrays.result(value).astype(stored, copy=False)
        return _plain(numbers, scalar) if numbers.ndim == len(lengths) else tensors.tensor(numbers)

    return Part(layout, read, write, None, arrays.keep, arrays.accept, any_rank=any_rank)


def _stored(item: Number | Boolean) -> "np.dtype[Any]":
    return np.dtype(item.packed_code if isinstance(item, Number) else bool)


def _annotated_dtype(hint: Any) -> "np.dtype[Any] | None":
    """Returns the dtype that the annotation names, such as float32 for `NDArray[np.float32]`."""
    for scalar in (scalar for dtype in get_args(hint)[1:] for scalar in get_args(dtype)):
        if scalar in np.sctypeDict.values() and np.dtype(scalar).kind in _CASTABLE:
            dtype: np.dtype[Any] = np.dtype(scalar)
            return dtype
    return None


def _dtype(stated: Any, annotated: "np.dtype[Any] | None") -> "np.dtype[Any] | None":
    if stated is None:
        return annotated
    try:
        dtype = np.dtype(str(stated).removeprefix("torch.") if type(stated).__module__ == "torch" else stated)
    except (TypeError, ValueError):
        dtype = np.dtype(object)
    if dtype.kind not in _CASTABLE or (annotated is not None and annotated != dtype):
        raise Unsupported(f'{stated!r} is no dtype for this array; name one of numbers, such as "float32"')
    return dtype


def _shape(stated: Any) -> Shape | None:
    if stated is None:
        return None
    if not isinstance(stated, tuple | list) or any(
        each is not None and not (type(each) is int and each >= 0) for each in stated
    ):
        raise Unsupported(f"a shape has a length or None for each axis, as in (None, 3), not {stated!r}")
    return tuple(stated)


def _rows(plain: Any, dimensions: int) -> Any:
    if dimensions > 1:
        return [_rows(row, dimensions - 1) for row in plain]
    return memoryview(plain) if isinstance(plain, bytes) else plain


def _whole(numbers: Any) -> bool:
    return bool(((numbers == np.trunc(numbers)) & (np.abs(numbers) <= 2**53)).all())


def _cast(numbers: Any, dtype: "np.dtype[Any]", item: Number | Boolean | None = None) -> Any:
    """Casts an array within its kind of number. `item` may have a narrower range than the dtype."""
    name = item.text if item else dtype.name
    if numbers.size and numbers.dtype.kind not in _CASTABLE[dtype.kind]:
        raise Fault(f"expected an array of {name}, got one of {numbers.dtype.name}")
    if numbers.size and dtype.kind in "iu" and (numbers.dtype != dtype or (item and item.size != dtype.itemsize)):
        low, high = item.bounds if isinstance(item, Number) else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        if int(numbers.min()) < low or int(numbers.max()) > high:
            raise Fault(f"out of range; {name} holds {low} to {high}")
    try:
        with np.errstate(over="raise"):
            return numbers.astype(dtype, copy=False)
    except FloatingPointError:
        raise Fault(f"too large for {name}") from None


def _plain(numbers: Any, item: Number | Boolean) -> Any:
    if isinstance(item, Boolean):
        return numbers.tolist()
    if numbers.ndim > 1:
        return [_plain(row, item) for row in numbers]
    return numbers.tobytes() if item == BYTE else array(item.code, numbers.astype(item.code, copy=False).tobytes())
