"""Converts NumPy arrays. It is imported only for a module that has one in an annotation."""

from array import array
from typing import Any, get_args

import numpy as np

from aifu_server.engine.loading.bindings.hints import Unsupported
from aifu_server.model.datatypes.layouts import BYTE, SCALARS, Array, Boolean, Layout, Number
from aifu_server.model.datatypes.walk import Fault, Step, expected
from aifu_server.model.names import quote


def array_steps(hint: Any, wanted: Layout | None) -> tuple[Layout, Step, Step]:
    """Returns the layout, the conversion to Python and the conversion to a plain value."""
    annotated = _annotated_dtype(hint)
    layout = wanted or _vector_of(annotated)
    item, lengths = layout, []
    while isinstance(item, Array):
        lengths.append(item.length)
        item = item.item
    if not lengths or not isinstance(item, (Number, Boolean)):
        raise Unsupported(f"{quote(layout.text)} cannot carry a NumPy array, which needs an array of numbers")
    scalar = item
    stored = np.dtype(scalar.code if isinstance(scalar, Number) else bool)
    if annotated is not None and not np.can_cast(stored, annotated):
        raise Unsupported(f"{quote(layout.text)} does not fit an array of {annotated.name}")

    def read(plain: Any) -> Any:
        try:
            numbers = np.array(_rows(plain, len(lengths)), dtype=stored if annotated is None else annotated)
        except ValueError:
            raise Fault("its rows differ in length") from None
        return numbers.reshape(numbers.shape + tuple(length or 0 for length in lengths[numbers.ndim :]))

    def write(value: Any) -> Any:
        try:
            numbers = np.asarray(value)
        except (ValueError, TypeError, RuntimeError):
            raise expected("a rectangular array", value) from None
        if numbers.ndim != len(lengths) or any(
            length not in (None, size) for length, size in zip(lengths, numbers.shape, strict=True)
        ):
            shape = ", ".join(str(length or "any") for length in lengths)
            raise Fault(f"expected an array of shape ({shape}), got {numbers.shape}")
        return _plain(_cast(numbers, scalar, stored), scalar)

    return layout, read, write


def _annotated_dtype(hint: Any) -> "np.dtype[Any] | None":
    """Returns the dtype that the annotation names, such as float32 for `NDArray[np.float32]`."""
    for scalar in (scalar for dtype in get_args(hint)[1:] for scalar in get_args(dtype)):
        if scalar in np.sctypeDict.values():
            dtype: np.dtype[Any] = np.dtype(scalar)
            return dtype
    return None


def _vector_of(dtype: "np.dtype[Any] | None") -> Layout:
    item = None if dtype is None else SCALARS.get("boolean" if dtype.kind == "b" else dtype.name)
    if item is None:
        raise Unsupported('a NumPy array must name its type, as in Annotated[np.ndarray, PortType("float32[]")]')
    return Array(item)


def _rows(plain: Any, dimensions: int) -> Any:
    if dimensions > 1:
        return [_rows(row, dimensions - 1) for row in plain]
    return memoryview(plain) if isinstance(plain, bytes) else plain


def _cast(numbers: Any, item: Number | Boolean, stored: "np.dtype[Any]") -> Any:
    kinds = "b" if isinstance(item, Boolean) else "fiu" if item.is_float else "iu"
    if numbers.size and numbers.dtype.kind not in kinds:
        raise Fault(f"expected an array of {item.text}, got one of {numbers.dtype.name}")
    if numbers.size and isinstance(item, Number) and not item.is_float:
        low, high = item.bounds
        if int(numbers.min()) < low or int(numbers.max()) > high:
            raise Fault(f"out of range; {item.text} holds {low} to {high}")
    try:
        with np.errstate(over="raise"):
            return numbers.astype(stored, copy=False)
    except FloatingPointError:
        raise Fault(f"too large for {item.text}") from None


def _plain(numbers: Any, item: Number | Boolean) -> Any:
    if isinstance(item, Boolean):
        return numbers.tolist()
    if numbers.ndim > 1:
        return [_plain(row, item) for row in numbers]
    return numbers.tobytes() if item == BYTE else array(item.code, numbers.tobytes())
