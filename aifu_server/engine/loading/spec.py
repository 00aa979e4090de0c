"""Converts plain values to a module's arguments, and its results back. This runs for every call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aifu_server.authoring import Declaration
from aifu_server.engine.loading.bindings.core import BadResult, Binding
from aifu_server.model.graph import Signature


@dataclass(frozen=True, slots=True)
class ModuleSpec:
    """Holds all that the engine needs to call a module. A bad input raises `Reject`, and a bad result `BadResult`."""

    signature: Signature
    code: Any
    declaration: Declaration
    is_class: bool
    is_async: bool
    saved_fields: tuple[str, ...] | None
    """The names of a dataclass's fields. None for any other code."""
    batched: bool
    context: str | None
    """The name of the call's `Context` parameter. `init_context` is the constructor's."""
    init_context: str | None
    input_bindings: tuple[Binding, ...]
    output_bindings: tuple[Binding, ...]
    _parameters: tuple[tuple[str, Callable[[Any], Any] | None, bool], ...]
    """For each input: its name, its conversion to Python (None for an iterator), and whether it has a default."""
    _returns_tuple: bool

    def arguments(self, values: Sequence[Any]) -> dict[str, Any]:
        """Returns keyword arguments from one plain value, or None, for each input. An iterator is not converted."""
        arguments = {}
        for index, (name, to_python, has_default) in enumerate(self._parameters):
            value = values[index]
            if value is not None:
                arguments[name] = value if to_python is None else to_python(value)
            elif not has_default:
                arguments[name] = None
        return arguments

    def results(self, returned: Any) -> tuple[Any, ...]:
        """Returns one plain value for each output, from a return value or a yielded item. None sends nothing."""
        outputs = self.output_bindings
        if returned is None:
            return (None,) * len(outputs)
        if not outputs:
            raise BadResult("The module has no outputs, but it returned a value.")
        if not self._returns_tuple:
            return (outputs[0].to_plain(returned),)
        if not isinstance(returned, (tuple, list)) or len(returned) != len(outputs):
            ports = ", ".join(repr(output.port) for output in outputs)
            raise BadResult(f"The outputs {ports} need a tuple of {len(outputs)}, not {_described(returned)}.")
        pairs = zip(outputs, returned, strict=True)
        return tuple(None if value is None else output.to_plain(value) for output, value in pairs)

    def batch_arguments(self, rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
        """Returns one list for each input, with an item from each row."""
        return {
            binding.port: [None if row[index] is None else binding.to_python(row[index]) for row in rows]
            for index, binding in enumerate(self.input_bindings)
        }

    def batch_results(self, returned: Any, count: int) -> list[tuple[Any, ...] | BadResult]:
        """Returns the outputs or the error of each of the batch's `count` items."""
        if returned is None and not self.output_bindings:
            return [()] * count
        is_array = getattr(returned, "ndim", 0) > 0 and hasattr(returned, "tolist")
        if not (isinstance(returned, (list, tuple)) or is_array) or len(returned) != count:
            raise BadResult(f"A batch of {count} needs a list of {count} results, not {_described(returned)}.")
        results: list[tuple[Any, ...] | BadResult] = []
        for item in returned:
            try:
                results.append(self.results(item))
            except BadResult as error:
                results.append(error)
        return results


def _described(value: Any) -> str:
    kind = type(value).__name__
    return f"a {kind} of {len(value)}" if isinstance(value, (list, tuple)) else f"a value of type {kind}"
