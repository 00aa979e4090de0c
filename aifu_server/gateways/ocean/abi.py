"""Encodes contract calls, and decodes results and events. Anyone can deploy a contract, so its data is untrusted."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from eth_abi import grammar
from eth_abi.codec import ABICodec
from eth_abi.decoding import ContextFramesBytesIO
from eth_abi.exceptions import DecodingError, EncodingError, ParseError
from eth_abi.registry import registry
from eth_hash.auto import keccak

from aifu_server.gateways.ocean.crypto import checksummed, from_hex, to_hex

_FAULTS = (
    DecodingError,
    EncodingError,
    ParseError,
    ArithmeticError,
    ValueError,
    TypeError,
    LookupError,
    RecursionError,
)


class _LimitedReader(ContextFramesBytesIO):  # type: ignore[misc]
    """Limits how much is read, since offsets that point at the same bytes could make a small result decode hugely."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self._allowance = 8 * len(data) + 32

    def read(self, size: int = -1) -> bytes:
        self._allowance -= size
        if self._allowance < 0:
            raise DecodingError("The data refers to itself too often.")
        return io.BytesIO.read(self, size)


class _Codec(ABICodec):  # type: ignore[misc]
    stream_class = _LimitedReader


_CODEC = _Codec(registry)


def _decode(codec: _Codec, types: Sequence[str], data: bytes) -> tuple[Any, ...] | None:
    try:
        return tuple(codec.decode(types, data))
    except _FAULTS:
        return None


@dataclass(frozen=True)
class Function:
    """Describes a contract's function by its name and its ABI types."""

    name: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    codec: _Codec = _CODEC

    def encode(self, *arguments: Any) -> bytes:
        selector = keccak(f"{self.name}({','.join(self.inputs)})".encode())[:4]
        return bytes(selector + self.codec.encode(self.inputs, arguments))

    def decode(self, data: bytes) -> tuple[Any, ...] | None:
        return _decode(self.codec, self.outputs, data)

    def arguments(self, given: Sequence[Any]) -> list[Any]:
        """Converts JSON values to arguments. Raises `ValueError` if they do not fit, or if a type is invalid."""
        try:
            values = [_from_json(grammar.parse(kind), each) for kind, each in zip(self.inputs, given, strict=True)]
            self.encode(*values)
        except _FAULTS:
            raise ValueError("The arguments do not fit the function.") from None
        return values

    def result(self, values: Sequence[Any]) -> Any:
        """Converts the function's results to JSON: a list, unless there is exactly one."""
        shown = [_to_json(grammar.parse(kind), each) for kind, each in zip(self.outputs, values, strict=True)]
        return shown[0] if len(shown) == 1 else shown


@contextmanager
def foreign_function(name: str, inputs: Sequence[str], outputs: Sequence[str]) -> Iterator[Function]:
    """Yields a function whose types a client chose, and then frees them, which eth-abi would cache for ever."""
    try:
        yield Function(name, inputs, outputs, _Codec(registry.copy()))
    finally:
        grammar.parse.cache_clear()


def _from_json(kind: Any, value: Any) -> Any:
    if kind.is_array:
        return [_from_json(kind.item_type, each) for each in value] if isinstance(value, list) else value
    if isinstance(kind, grammar.TupleType):
        return [_from_json(part, each) for part, each in zip(kind.components, value, strict=True)]
    if isinstance(value, str) and kind.base in ("int", "uint"):
        return int(value, 16 if value.startswith("0x") else 10)
    return from_hex(value) if isinstance(value, str) and kind.base == "bytes" else value


def _to_json(kind: Any, value: Any) -> Any:
    if kind.is_array:
        return [_to_json(kind.item_type, each) for each in value]
    if isinstance(kind, grammar.TupleType):
        return [_to_json(part, each) for part, each in zip(kind.components, value, strict=True)]
    if isinstance(value, bytes):
        return to_hex(value)
    if kind.base == "address":
        return checksummed(value)
    return value if isinstance(value, int) else str(value)


class Event:
    """Describes a contract's event by parameters as Solidity declares them, such as `address indexed consumer`."""

    def __init__(self, name: str, *parameters: str) -> None:
        declared = [parameter.split() for parameter in parameters]
        self.topic = bytes(keccak(f"{name}({','.join(words[0] for words in declared)})".encode()))
        self._indexed = {words[-1]: words[0] for words in declared if "indexed" in words}
        self._plain = {words[-1]: words[0] for words in declared if "indexed" not in words}

    def read(self, topics: Sequence[bytes], data: bytes) -> dict[str, Any] | None:
        """Returns a log's fields by name, or None if the log is not this event."""
        if len(topics) != 1 + len(self._indexed) or topics[0] != self.topic:
            return None
        indexed = _decode(_CODEC, list(self._indexed.values()), b"".join(topics[1:]))
        plain = _decode(_CODEC, list(self._plain.values()), data)
        if indexed is None or plain is None:
            return None
        return dict(zip([*self._indexed, *self._plain], [*indexed, *plain], strict=True))
