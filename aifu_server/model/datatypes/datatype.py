"""The type of a port."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from aifu_server.model.datatypes import binary, jsonform, values
from aifu_server.model.datatypes.layouts import BYTES, Json, Layout, Opaque, String
from aifu_server.model.datatypes.walk import Fault, Step

LIST_SEPARATOR = " / "
"""Between the entries of a list of accepted types. It is no part of the grammar, so it cannot be mistaken."""


@dataclass(frozen=True)
class DataType:
    """Its methods raise only `Malformed`, which names the type and the place and never quotes the value."""

    text: str
    """Canonical: it parses back to an equal type, without aliases."""
    names: tuple[str, ...] = field(compare=False, repr=False)
    """The words by which a port may be addressed; several for a list of accepted types."""
    layout: Layout = field(compare=False, repr=False)

    @classmethod
    def of(cls, first: Layout, others: Iterable[Layout] = ()) -> "DataType":
        """Of several accepted types, the first decides the bytes."""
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
    def raw(self) -> Literal["text", "bytes"] | None:
        """What a body in any other media type is taken for."""
        if isinstance(self.layout, String):
            return "text"
        return "bytes" if self.opaque or self.layout == BYTES else None

    def encode(self, plain: Any) -> bytes:
        try:
            return self._encode(plain)
        except Fault as fault:
            raise fault.malformed(self.text) from None

    def decode(self, data: bytes) -> Any:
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
            return self._to_json(values.present(plain))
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
