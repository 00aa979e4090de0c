"""Implements port types: their grammar, their bytes, their JSON form, and the conversions between them.

Values travel between modules in a neutral, picklable *plain* form:

    string                      str
    uint8[], uint8[n], opaque   bytes
    numbers, boolean            int, float, bool
    tensor                      Tensor
    other arrays                list; an array of numbers may also be an `array.array`
    struct                      dict of all members; an unnamed one goes by its position: "0", "1"
    variant                     dict of one member
    json, MPAI identifiers      parsed JSON

A port that takes or gives files may have a `File` for bytes, and one of NumPy's vectors a `Tensor` of another rank.
A plain value may be shared, so it must never be changed in place.
"""

from aifu_server.model.datatypes.convert import Mismatch, conversion, same_kind
from aifu_server.model.datatypes.datatype import DataType
from aifu_server.model.datatypes.documents import read_json
from aifu_server.model.datatypes.grammar import TypeReader, parse_strict, parse_type
from aifu_server.model.datatypes.walk import footprint

__all__ = [
    "DataType",
    "Mismatch",
    "TypeReader",
    "conversion",
    "footprint",
    "parse_strict",
    "parse_type",
    "read_json",
    "same_kind",
]
