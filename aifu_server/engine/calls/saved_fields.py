"""Saves the fields of a module's object, and loads them into code that may have changed since.

The saved form is a series of pickled dicts of fields. The first has, under an empty name, the annotations of the
classes that wrote it, the module's own first. State from before annotations were stored is one dict without them.
"""

import io
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, EnumType
from functools import cache, cached_property
from types import BuiltinFunctionType, FunctionType
from typing import Any, ClassVar

from aifu_server.engine.calls.saved_classes import Changes, Incompatible, annotations_of, is_record, reachable
from aifu_server.engine.loading.package import PACKAGE

_PROTOCOL = 5
_OPCODES: dict[int, Callable[[Any], None]] = pickle._Unpickler.dispatch
_SCALARS = (str, bytes, int, float, bool, type(None))
_IMMUTABLE = (*_SCALARS, tuple, frozenset, type, Enum, FunctionType, BuiltinFunctionType)


class SavedFields:
    """Saves and loads the fields of one dataclass."""

    def __init__(self, code: Any, names: tuple[str, ...]) -> None:
        self._code = code
        self._names = names

    @cached_property
    def _classes(self) -> dict[str, type]:
        """Returns the classes whose annotations are saved, by name. Of two with one name, the first is taken."""
        classes: dict[str, type] = {}
        for each in reachable(self._code, set()):
            classes.setdefault(each.__qualname__, each)
        return classes

    @cached_property
    def _header(self) -> bytes:
        return pickle.dumps({"": {name: annotations_of(each) for name, each in self._classes.items()}}, _PROTOCOL)

    def dump(self, made: Any) -> bytes:
        """Pickles each field on its own, so that a change of one leaves the bytes of the others as they were.

        Fields that share a mutable object are pickled together, so that they still share it when they are loaded.
        """
        fields = {name: getattr(made, name) for name in self._names if hasattr(made, name)}
        may_share = sum(type(value) not in _SCALARS for value in fields.values()) > 1
        out, seen = io.BytesIO(), dict[int, object]()
        out.write(self._header)
        for name, value in fields.items():
            pickler = pickle.Pickler(out, _PROTOCOL)
            pickler.dump({name: value})
            if may_share:
                objects: Any = pickler.memo.copy()
                if any(not isinstance(objects[key][1], _IMMUTABLE) for key in objects.keys() & seen.keys()):
                    return self._header + pickle.dumps(fields, _PROTOCOL)
                seen |= objects
        return out.getvalue()

    def load(self, state: bytes) -> dict[str, Any]:
        """Returns the saved fields as the present code wants them. Raises `Incompatible`."""
        try:
            return self._load(state)
        except Incompatible:
            raise
        except Exception as error:
            raise Incompatible(f"its saved state cannot be loaded ({type(error).__name__})") from error

    def _load(self, state: bytes) -> dict[str, Any]:
        source, fields = io.BytesIO(state), dict[str, Any]()
        before: dict[str, dict[str, str]] = {}

        @cache
        def changes(kind: type) -> Changes:
            if kind is self._code:  # which may have been renamed
                return Changes(kind, next(iter(before.values()), None))
            name = kind.__qualname__
            return Changes(kind, before.get(name) if self._classes.get(name, kind) is kind else None)

        unchanged = set(self._classes.values()) if state.startswith(self._header) else set()
        while (start := source.tell()) < len(state):
            try:
                fields |= _PlainUnpickler(source, unchanged).load()
            except _MayHaveChanged:
                source.seek(start)
                fields |= _UpdatingUnpickler(source, self._code, changes).load()
            before |= fields.pop("", {})
        own = changes(self._code)
        fields = own.migrated(fields)
        own.refuse_unknown(fields, self._names)
        return fields


class _MayHaveChanged(Exception):
    pass


class _PlainUnpickler(pickle.Unpickler):
    """Loads at full speed, and gives up at a class that may have moved or changed."""

    def __init__(self, source: io.BytesIO, unchanged: set[type]) -> None:
        super().__init__(source)
        self._unchanged = unchanged

    def find_class(self, module: str, name: str) -> Any:
        with suppress(ImportError, AttributeError):
            found = super().find_class(module, name)
            if not (is_record(found) or isinstance(found, EnumType)) or found in self._unchanged:
                return found
        raise _MayHaveChanged


class _UpdatingUnpickler(pickle._Unpickler):
    """Brings each object up to date as it is made, and so before a set or a dict hashes it.

    Only the unpickler that is written in Python lets a subclass see an object's saved form.
    """

    stack: list[Any]
    memo: dict[int, Any]

    def __init__(self, source: io.BytesIO, code: type, changes: Callable[[type], Changes]) -> None:
        super().__init__(source)
        self._package = code.__module__.partition(".")[0]
        self._changes = changes
        self._updated: dict[int, Any] = {}

    def load(self) -> Any:
        loaded = super().load()
        for each in self.memo.values():
            if id(each) not in self._updated and is_record(type(each)) and not isinstance(each, tuple):
                self._update(each, None)  # it was saved with no attributes, or by its own `__reduce__`
        return loaded

    def find_class(self, module: str, name: str) -> Any:
        """Finds a class that has moved by its name, if only one class in the store has that name."""
        with suppress(ImportError, AttributeError):
            return super().find_class(module, name)
        packages, candidates = (PACKAGE, self._package, module.partition(".")[0]), set()
        for other in [each for each in sys.modules.copy() if each.partition(".")[0] in packages]:
            with suppress(AttributeError):
                candidates.add(super().find_class(other, name))
        if len(candidates) != 1:
            why = "has moved, and several classes have its name" if candidates else "is gone"
            raise Incompatible(f"the class {name!r} {why}")
        return candidates.pop()

    def _update(self, record: Any, state: Any) -> None:
        self._changes(record.__class__).update(record, state)
        self._updated[id(record)] = record

    def _build(self) -> None:
        if is_record(type(record := self.stack[-2])) and not isinstance(record, tuple):
            self._update(record, self.stack.pop())
        else:
            _OPCODES[pickle.BUILD[0]](self)

    def _new(self) -> None:
        kind, values = self.stack[-2:]
        if is_record(kind) and issubclass(kind, tuple):
            self.stack[-1] = self._changes(kind).tuple_values(values)
        elif values and is_record(kind) and kind.__new__ is object.__new__:  # it was a named tuple
            self.stack[-2:] = [object.__new__(kind)]
            return self._update(self.stack[-1], list(values))
        return _OPCODES[pickle.NEWOBJ[0]](self)

    def _reduce(self) -> None:
        if isinstance(kind := self.stack[-2], EnumType) and len(self.stack[-1]) == 1:
            self.stack[-1] = (self._changes(kind).member_value(*self.stack[-1]),)
        _OPCODES[pickle.REDUCE[0]](self)

    dispatch: ClassVar[dict[int, Callable[[Any], None]]] = {
        **_OPCODES,
        pickle.BUILD[0]: _build,
        pickle.NEWOBJ[0]: _new,
        pickle.REDUCE[0]: _reduce,
    }
