"""Defines the nodes of a parsed type. Each has its canonical `text` and its smallest encoded `size` in bytes."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard

COUNT_SIZE = 4


@dataclass(frozen=True)
class Number:
    """Describes an integer or a float of a fixed size."""

    text: str
    size: int
    code: str
    """Is the type code for `array` and `struct`. The 24-bit integers and `float16` are held in 32 bits."""

    @property
    def packed_code(self) -> str:
        """Returns the type code for `struct` that rounds a float as its bytes do."""
        return "e" if self.text == "float16" else self.code

    @property
    def is_float(self) -> bool:
        return self.code in "fd"

    @property
    def signed(self) -> bool:
        return self.code.islower()

    @property
    def bounds(self) -> tuple[int, int]:
        """Returns the least and the greatest value of an integer type."""
        span = 1 << 8 * self.size
        return (-span // 2, span // 2 - 1) if self.signed else (0, span - 1)


@dataclass(frozen=True)
class Boolean:
    """Describes a truth value, which is encoded as one byte."""

    text = "boolean"
    size = 1


@dataclass(frozen=True)
class String:
    """Describes text, which is encoded as UTF-8."""

    text = "string"
    size = COUNT_SIZE


@dataclass(frozen=True)
class Json:
    """Describes a JSON document: the type `json`, or one named by an MPAI identifier."""

    text: str
    size = COUNT_SIZE


@dataclass(frozen=True)
class AnyRank:
    """Describes a tensor: an array of any rank and dtype, which is encoded as a `.npy` file."""

    text = "tensor"
    size = COUNT_SIZE


@dataclass(frozen=True)
class Opaque:
    """Describes a type whose text does not parse. Its bytes are not checked, and it is never part of another type."""

    text: str
    size = 0


@dataclass(frozen=True)
class Object(Opaque):
    """Describes Python objects that have no bytes, and so pass only between modules. `text` names their class."""


@dataclass(frozen=True)
class Array:
    """Describes a sequence of items of one type, of a fixed or a varying length."""

    item: "Layout"
    length: int | None = None
    """Is None if the length varies. It is never 0, so every value takes a byte and the data's size bounds any count."""

    @cached_property
    def text(self) -> str:
        return f"{self.item.text}[{self.length or ''}]"

    @cached_property
    def size(self) -> int:
        return self.length * self.item.size if self.length else COUNT_SIZE


@dataclass(frozen=True)
class Record:
    """Describes a struct or a variant. The key of an unnamed member is its position."""

    members: tuple[tuple[str, "Layout"], ...]
    variant: bool = False

    @cached_property
    def text(self) -> str:
        members = (layout.text if key.isdigit() else f"{layout.text} {key}" for key, layout in self.members)
        return "{" + (" | " if self.variant else "; ").join(members) + "}"

    @cached_property
    def size(self) -> int:
        sizes = [layout.size for _, layout in self.members]
        return 1 + min(sizes) if self.variant else sum(sizes)


Layout = Number | Boolean | String | Json | AnyRank | Opaque | Array | Record

NUMBERS = {
    number.text: number
    for number in (
        Number("int8", 1, "b"),
        Number("int16", 2, "h"),
        Number("int24", 3, "i"),
        Number("int32", 4, "i"),
        Number("int64", 8, "q"),
        Number("uint8", 1, "B"),
        Number("uint16", 2, "H"),
        Number("uint24", 3, "I"),
        Number("uint32", 4, "I"),
        Number("uint64", 8, "Q"),
        Number("float16", 2, "f"),
        Number("float32", 4, "f"),
        Number("float64", 8, "d"),
    )
}
BYTE = NUMBERS["uint8"]
BYTES = Array(BYTE)
JSON = Json("json")
TENSOR = AnyRank()
SCALARS: dict[str, Layout] = {
    **NUMBERS,
    "byte": BYTE,
    "number": NUMBERS["float64"],
    "boolean": Boolean(),
    "string": String(),
    "json": JSON,
    "tensor": TENSOR,
}


def holds_bytes(layout: Layout) -> TypeGuard[Array | Opaque]:
    """Returns whether the layout's plain value is `bytes`."""
    return isinstance(layout, Opaque) or (isinstance(layout, Array) and layout.item == BYTE)
