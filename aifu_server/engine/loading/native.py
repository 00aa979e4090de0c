"""Passes Python values from one module to another as they are, copying each at most once for each channel."""

import copy
import dataclasses
import io
import pickle
import sys
import threading
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from aifu_server.model.datatypes.walk import Fault, Step, footprint, same

_IMMUTABLE = frozenset({str, int, float, bool, bytes, type(None), complex})
_PEEK_BYTES = 1 << 20
_ABSENT: Any = object()
_MODEL_SLOTS = ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
_model_slots = attrgetter(*_MODEL_SLOTS)
_new, _set = object.__new__, object.__setattr__


class Form(NamedTuple):
    """Says in what form the consumers of one output need its value. Without one, they all take plain values."""

    plain: bool
    """One of them takes a plain value."""
    pickled: bool
    """The value leaves the process that makes it."""
    readers: int
    """How often the Python value is taken. It is 0 if that is not known, as when a call may be repeated."""
    used: bool = True
    """Is False if no channel starts at the output. Its value is then only checked."""


class Delivery(NamedTuple):
    """Says how the values of one call, or of one row of a batch, are handed over."""

    forms: tuple[Form | None, ...]
    folder: Path | None = None
    """Takes the call's files, and goes when the exchange ends."""
    remote: bool = False
    """The folder is on another machine than the server, so files must travel through memory."""


PLAIN = Delivery(())


class Native:
    """Holds a value that no module has a reference to. Its last reader gets it, and the others get copies."""

    __slots__ = ("_lock", "_pickled", "_readers", "_value", "plain")

    def __init__(self, value: Any, readers: int, pickled: tuple[Any, ...] | None = None, plain: Any = None) -> None:
        self.plain = plain
        """The plain value, if a consumer needs one."""
        self._value = value
        self._readers = readers or sys.maxsize
        self._pickled = pickled
        """The pickle, followed by the buffers that it refers to."""
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        assert self._pickled is not None, "the plan pickles each value that leaves its process"
        return _arrived, (self._readers, self.plain, *map(pickle.PickleBuffer, self._pickled))

    def __sizeof__(self) -> int:
        if self._pickled:
            return sum(memoryview(part).nbytes for part in self._pickled)
        return _size(self._value) + footprint(self.plain)

    def peek(self) -> Any:
        """Returns the value for a look before any reader has it. A large pickle is not loaded for that."""
        if self._value is not _ABSENT:
            return self._value
        if self.plain is not None or self.__sizeof__() > _PEEK_BYTES:
            return self if self.plain is None else self.plain
        data, *buffers = self._pickled or ()
        return pickle.loads(data, buffers=buffers)

    def take(self) -> Any:
        """Returns a value that the caller may keep and change."""
        with self._lock:
            if not self._readers:
                raise RuntimeError("A value was read more often than its plan says.")
            self._readers -= 1
            if self._value is not _ABSENT:
                return duplicate(self._value) if self._readers else self._value
            data, *buffers = self._pickled or ()
            own = [bytearray(each) if self._readers or memoryview(each).readonly else each for each in buffers]
            return pickle.loads(data, buffers=own)


def _arrived(readers: int, plain: Any, *pickled: Any) -> Native:
    return Native(_ABSENT, readers, pickled, plain)


def to_pickle(native: Native) -> bytes:
    """Returns the value as one pickle, for an instance's state."""
    return bytes(pickled(native.take(), private=False)[0])


class _Pickler(pickle.Pickler):
    latest: Any = None
    """The last object that is no built-in one, and so the one at fault if pickling fails."""

    def reducer_override(self, value: Any) -> Any:
        if not (isinstance(value, type) or value is _tensor_from):
            self.latest = value
        if type(value) is _library("torch", "Tensor") and not value.requires_grad:
            try:
                return _tensor_from, (value.numpy(),)  # PyTorch's own way copies it three times
            except (TypeError, RuntimeError):  # not on the CPU, or of a dtype that NumPy lacks
                return NotImplemented
        return NotImplemented


def _tensor_from(array: Any) -> Any:
    import torch

    return torch.from_numpy(array)


def pickled(value: Any, *, private: bool) -> tuple[Any, ...]:
    """Returns a pickle and its buffers, or raises `Fault`. They share the value's memory only if it is `private`."""
    data = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []
    pickler = _Pickler(data, 5, buffer_callback=buffers.append if private else None)
    try:
        pickler.dump(value)
    except Exception as error:
        kinds = dict.fromkeys(type(each).__name__ for each in (value, pickler.latest) if each is not None)
        raise Fault(
            f"to leave its process or be saved it must be pickled, and {', with its '.join(kinds)} cannot be "
            f'({type(error).__name__}); with runs = "thread" for both modules, it passes as it is'
        ) from None
    return data.getvalue(), *(buffer.raw() for buffer in buffers)


def _library(module: str, name: str) -> Any:
    """Returns a library's class, or None if no module has imported that library."""
    return getattr(sys.modules.get(module), name, None)


def is_record(kind: Any) -> bool:
    """Returns True for a dataclass, and for a class of attrs that has fields."""
    return dataclasses.is_dataclass(kind) or bool(getattr(kind, "__attrs_attrs__", None))


def _size(value: Any) -> int:
    """Estimates the bytes of memory that a Python value takes."""
    if isinstance(size := getattr(value, "nbytes", None), int):
        return size
    if isinstance(value, _library("PIL.Image", "Image") or ()):
        return int(value.width * value.height * 4)
    if dataclasses.is_dataclass(value) or hasattr(value, "__pydantic_fields_set__"):
        value = getattr(value, "__dict__", None)
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    try:
        return sys.getsizeof(value) + sum(map(_size, parts))
    except RecursionError:
        return 0


class _Steps(dict[type, Step]):
    """Keeps the copy function of each class, which it builds on first use."""

    def __init__(self, build: Callable[[type], Step]) -> None:
        self._build = build

    def __missing__(self, kind: type) -> Step:
        return self.setdefault(kind, self._build(kind))


def copier(numpy: Step | None = None) -> Step:
    """Builds a deep copy of containers, dataclasses, models, arrays and images, many times faster than `deepcopy`.

    Objects of any other class are shared. `numpy` stands for the copy of NumPy's arrays and scalars.
    """

    def part(value: Any) -> Any:
        return steps[type(value)](value)

    def items(value: Any) -> list[Any]:
        for item in value:
            if type(item) not in _IMMUTABLE:
                return [steps[type(each)](each) for each in value]
        return [*value]

    def fields(value: Any) -> dict[Any, Any]:
        made: dict[Any, Any] = value.copy()
        for key, item in value.items():
            if type(item) not in _IMMUTABLE:
                made[key] = steps[type(item)](item)
        return made

    def entries(value: Any) -> dict[Any, Any]:
        if numpy and not _IMMUTABLE.issuperset(map(type, value)):
            value = dict(zip(map(part, value), value.values(), strict=True))
        return fields(value)

    def model_step(base: type) -> Step:
        set_fields, set_given, set_extra, set_private = (vars(base)[name].__set__ for name in _MODEL_SLOTS)

        def model(value: Any) -> Any:
            made = _new(type(value))
            own, given, extra, private = _model_slots(value)
            set_fields(made, fields(own))
            set_given(made, {*given})
            set_extra(made, None if extra is None else fields(extra))
            set_private(made, None if private is None else fields(private))
            return made

        return model

    def record(value: Any) -> Any:
        made = copy.copy(value)
        declared = getattr(value, "__attrs_attrs__", None) or dataclasses.fields(value)
        for name in {*getattr(value, "__dict__", ()), *(field.name for field in declared)}:
            if hasattr(value, name):
                _set(made, name, part(getattr(value, name)))
        return made

    def step_for(kind: Any) -> Step:
        choices: list[tuple[Any, Step]] = [
            (_library("numpy", "ndarray"), numpy or (lambda value: value.copy(order="K"))),
            (_library("numpy", "generic"), numpy or same),
            (_library("torch", "Tensor"), numpy or (lambda value: value.detach().clone())),
            (_library("PIL.Image", "Image"), copy_image),
        ]
        if kind in _IMMUTABLE:
            return same
        if (model := _library("pydantic.main", "BaseModel")) and issubclass(kind, model):
            return model_step(model)
        if kind is dict:
            return entries
        if kind in (list, tuple, set, frozenset):
            return items if kind is list else lambda value: kind(items(value))
        if issubclass(kind, tuple) and hasattr(kind, "_make"):
            return lambda value: kind._make(items(value))
        if is_record(kind):
            return record
        if kind is bytearray or kind.__module__ in ("collections", "array"):
            return entries if issubclass(kind, dict) else copy.deepcopy
        return next((step for base, step in choices if base and issubclass(kind, base)), same)

    def whole(value: Any) -> Any:
        try:
            return part(value)
        except RecursionError:  # it contains itself
            return copy.deepcopy(value)

    steps = _Steps(step_for)
    return whole


def copy_image(image: Any) -> Any:
    made = image.copy()
    made.format = image.format
    return made


duplicate: Step = copier()
