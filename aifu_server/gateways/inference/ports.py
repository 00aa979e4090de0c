"""Converts between a port's plain values and the protocol's tensors. It raises `Fault` or `Malformed`."""

import math
from array import array
from itertools import accumulate
from operator import mul
from typing import Any

import orjson

from aifu_server.gateways._fields import per_workflow
from aifu_server.gateways.inference import wire
from aifu_server.gateways.inference.wire import DTYPES, NUMERIC, WireTensor
from aifu_server.model.datatypes import read_json, tensors, values
from aifu_server.model.datatypes.layouts import BYTE, AnyRank, Array, Boolean, Layout, Number, String, holds_bytes
from aifu_server.model.datatypes.tensors import Tensor
from aifu_server.model.datatypes.walk import MAX_PARTS, Fault, each
from aifu_server.model.graph import Port
from aifu_server.model.linking.annotations import is_array_hint
from aifu_server.service.workflows.version import Workflow

_BY_NAME = {number.text: name for name, number in NUMERIC.items()} | {"int24": "INT32", "uint24": "UINT32"}
_BY_NAME |= {"boolean": "BOOL", "bool": "BOOL"}
_MOST_EMPTY_ROWS = 4096
_BY_DTYPE = {dtype: name for name, dtype in DTYPES.items()}


class Form:
    """Says which tensor stands for one message of a port, and converts between the two."""

    __slots__ = ("_depth", "_item", "any_rank", "axes", "datatype", "port")

    def __init__(self, port: Port) -> None:
        self.port = port
        item, axes, schema = port.type.layout, list[int | None](), port.schema or {}
        while isinstance(item, Array) and (item.item != BYTE or _counts_as_numbers(port, item, axes)):
            axes.append(item.length)
            item, schema = item.item, schema.get("items", {})
        self.datatype: str | None = "BYTES"
        """Is None for a tensor of any dtype."""
        self.any_rank = port.any_rank
        """Says that any number of axes may follow `axes`."""
        self._depth = len(axes)
        """Counts the axes that are lists in the plain value."""
        self._item: Layout | None = item
        """Is None where the whole value travels as JSON text."""
        if isinstance(item, Number | Boolean):
            self.datatype = _BY_NAME[item.text]
            axes = [] if port.any_rank else axes
        elif isinstance(item, AnyRank):
            self.datatype, self.any_rank = _BY_NAME.get(schema.get("x-dtype", "")), "x-shape" not in schema
            axes += schema.get("x-shape", ())
        elif not (isinstance(item, String) or holds_bytes(item)):
            self._item, self._depth, axes = None, 0, []
        self.axes = tuple(axes)
        """Has each axis's length, or None for a free one. A single value has none."""

    @property
    def is_json(self) -> bool:
        return self._item is None

    def read(self, tensor: WireTensor) -> Any:
        """Returns the plain value for an input."""
        port, item = self.port, self._item
        if port.type.raw == "text" and tensor.datatype == "BYTES" and len(tensor.data) == 1:
            return values.from_utf8(tensor.data[0])
        if port.type.raw == "bytes" and tensor.datatype == "BYTES" and len(tensor.data) == 1:
            return values.checker(port.type.layout)(tensor.data[0])
        if port.type.raw == "bytes" and tensor.datatype == "UINT8" and len(tensor.shape) == 1:
            return values.checker(port.type.layout)(tensor.data)
        shape = self._checked_shape(tensor.shape)
        if len(shape) > 1 or isinstance(item, AnyRank):
            self._check_rows(shape)
        if self.datatype is None and tensor.datatype == "BYTES":
            raise Fault("its datatype must be BOOL or a numeric one, not BYTES")
        datatype = self.datatype or tensor.datatype
        data = wire.converted(tensor, datatype, item if isinstance(item, Number) else None).data
        if item is None:
            return port.from_json(read_json(data[0]))
        if datatype == "BYTES":
            return _nested(each(values.from_utf8 if isinstance(item, String) else values.checker(item))(data), shape)
        if isinstance(item, AnyRank) or (self.any_rank and len(shape) != 1):
            return _tensors(datatype, shape, data, self._depth if isinstance(item, AnyRank) else 0)
        if not shape or datatype in ("BOOL", "FP16"):
            return _nested(list(wire.unpack(datatype, data)), shape)
        numbers = array(NUMERIC[datatype].code)
        numbers.frombytes(data)
        return _nested(bytes(numbers) if datatype == "UINT8" else numbers, shape)

    def _checked_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        axes = self.axes
        if not axes and not self.any_rank and math.prod(shape) == 1:
            return ()
        fits = len(shape) >= len(axes) if self.any_rank else len(shape) == len(axes)
        for axis, length in zip(axes, shape, strict=False):
            fits &= axis is None or axis == length
        if not fits:
            wanted = [-1 if axis is None else axis for axis in axes] or [1]
            raise Fault(f"its shape must be {wanted}, not {list(shape)}")
        return shape

    def _check_rows(self, shape: tuple[int, ...]) -> None:
        """Limits the rows, since each takes memory and an empty tensor can claim any number of them."""
        listed = shape[: self._depth if isinstance(self._item, AnyRank) else max(self._depth - 1, 0)]
        most = MAX_PARTS if all(shape) else _MOST_EMPTY_ROWS
        if sum(accumulate(listed, mul)) > most:
            raise Fault(f"it has more than {most} rows")

    def write(self, value: Any, axis: int = 0) -> WireTensor:
        """Returns the tensor for one message, or for its part at `axis`. A single value has no axis."""
        item, datatype = self._item, self.datatype or "FP32"
        if item is None:
            return WireTensor("BYTES", (), [orjson.dumps(self.port.type.to_json(value))])
        if isinstance(value, Tensor) or (isinstance(item, AnyRank) and axis == self._depth):
            return _from_tensor(tensors.tensor(value))
        if axis == self._depth and datatype == "BYTES":
            return WireTensor("BYTES", (), [values.utf8(value) if isinstance(item, String) else _octets(value)])
        if axis == self._depth:
            return WireTensor(datatype, (), wire.pack(datatype, [value]))
        if axis + 1 == self._depth and datatype != "BYTES" and not isinstance(item, AnyRank):
            return WireTensor(
                datatype, (len(value),), _octets(value) if datatype == "UINT8" else wire.pack(datatype, value)
            )
        if not value:
            inner = (length or 0 for length in self.axes[axis + 1 :])
            return WireTensor(datatype, (0, *inner), [] if datatype == "BYTES" else b"")
        return wire.stack([self.write(row, axis + 1) for row in value])


_octets = values.octets(None)


@per_workflow
def forms_of(workflow: Workflow) -> tuple[list[Form], dict[str, Form]]:
    """Returns the form of each input by its place, and of each output by its name."""
    return list(map(Form, workflow.graph.inputs)), {port.name: Form(port) for port in workflow.graph.outputs}


def _counts_as_numbers(port: Port, octets: Array, outer: list[int | None]) -> bool:
    """Tells whether `uint8[…]` is an axis of numbers, rather than one string of bytes."""
    return port.any_rank or is_array_hint(port.hint) or bool(outer and octets.length)


def _nested(items: Any, shape: tuple[int, ...]) -> Any:
    """Returns flat items as nested lists, whose innermost rows are slices of `items`."""
    if len(shape) < 2:
        return items if shape else items[0]
    for axis in reversed(range(1, len(shape))):
        items = [items[row * shape[axis] : (row + 1) * shape[axis]] for row in range(math.prod(shape[:axis]))]
    return items


def _tensors(datatype: str, shape: tuple[int, ...], data: Any, depth: int) -> Any:
    """Returns one tensor, or lists of them for the first `depth` axes."""
    dtype, count = f"<{DTYPES[datatype]}", math.prod(shape[:depth])
    size = len(data) // (count or 1)
    parts = [Tensor(dtype, shape[depth:], data[row * size : (row + 1) * size]) for row in range(count)]
    return _nested(parts, shape[:depth])


def _from_tensor(tensor: Tensor) -> WireTensor:
    datatype = "BYTES" if tensor.dtype[1] == "U" else _BY_DTYPE.get(tensor.dtype[1:])
    if datatype is None:
        raise Fault(f"the protocol has no datatype for items of {tensor.dtype}")
    if datatype == "BYTES" or tensor.fortran or tensor.dtype[0] == ">":
        return wire.from_json(datatype, tensor.shape, wire.flatten([tensor.tolist()])[0])
    return WireTensor(datatype, tensor.shape, tensor.data)
