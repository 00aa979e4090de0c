"""Defines `DataType`, through which the rest of the server encodes and decodes values."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from aifu_server.model.datatypes import binary, jsonform, values
from aifu_server.model.datatypes.files import File
from aifu_server.model.datatypes.layouts import BYTES, AnyRank, Json, Layout, Object, Opaque, String
from aifu_server.model.datatypes.tensors import Tensor
from aifu_server.model.datatypes.walk import Fault, Step

LIST_SEPARATOR = " / "
"""Separates the entries of a list of accepted types. It never occurs inside a type."""


@dataclass(frozen=True)
class DataType:
    """Represents a port's type. Its methods raise `Malformed`, which names the place but never quotes the value."""

    text: str
    """Spells the type in its canonical form, without aliases. It parses back to an equal type."""
    names: tuple[str, ...] = field(compare=False, repr=False)
    """Lists the type names by which the port can be addressed, one for each accepted type."""
    layout: Layout = field(compare=False, repr=False)

    @classmethod
    def of(cls, first: Layout, others: Iterable[Layout] = ()) -> "DataType":
        """Makes a type from one or more accepted layouts. The first one decides how values are encoded."""
        names = tuple(dict.fromkeys(layout.text for layout in (first, *others)))
        return cls(LIST_SEPARATOR.join(names), names, first)

    def __str__(self) -> str:
        return self.text

    def __reduce__(self) -> tuple[Any, ...]:
        return DataType, (self.text, self.names, self.layout)  # without the compiled codecs

    @cached_property
    def opaque(self) -> bool:
        return isinstance(self.layout, Opaque)

    @cached_property
    def is_json(self) -> bool:
        return isinstance(self.layout, Json)

    @cached_property
    def is_tensor(self) -> bool:
        return isinstance(self.layout, AnyRank)

    @cached_property
    def is_object(self) -> bool:
        return isinstance(self.layout, Object)

    @cached_property
    def raw(self) -> Literal["text", "bytes"] | None:
        """Says how a body that is neither JSON nor port bytes is read, or is None unless it is text or bytes."""
        if isinstance(self.layout, String):
            return "text"
        return "bytes" if self.opaque or self.layout == BYTES else None

    def encode(self, plain: Any) -> bytes:
        try:
            if type(plain) is Tensor and not self.is_tensor:
                raise Fault(
                    f"its bytes hold one axis, not the shape {plain.shape}; for any rank, make the port a tensor "
                    'with Annotated[np.ndarray, PortType(dtype="…")]'
                )
            return self._encode(plain)
        except Fault as fault:
            raise fault.malformed(self.text) from None

    def decode(self, data: bytes | File) -> Any:
        try:
            return self._decode(data if type(data) is bytes else values.octets(None)(data))
        except Fault as fault:
            raise fault.malformed(self.text) from None

    def from_json(self, value: Any) -> Any:
        try:
            return self._from_json(values.present(value))
        except Fault as fault:
            raise fault.malformed(self.text) from None

    def to_json(self, plain: Any) -> Any:
        try:
            return jsonform.nested_lists(plain) if type(plain) is Tensor else self._to_json(values.present(plain))
        except Fault as fault:
            raise fault.malformed(self.text) from None

    def json_schema(self) -> dict[str, Any]:
        return {"not": {"type": "null"}} if self.is_json else jsonform.schema(self.layout)

    @cached_property
    def _encode(self) -> binary.Write:
        return binary.encoder(self.layout)

    @cached_property
    def _decode(self) -> Step:
        return binary.decoder(self.layout)

    @cached_property
    def _from_json(self) -> Step:
        return jsonform.reader(self.layout)

    @cached_property
    def _to_json(self) -> Step:
        return jsonform.writer(self.layout)
