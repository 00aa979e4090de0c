"""Converts plain values to a module's arguments, and its results back. This runs for every call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from aifu_server.authoring import Declaration
from aifu_server.engine.loading.bindings.core import BadResult, Binding
from aifu_server.engine.loading.native import PLAIN, Delivery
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
    heavy: frozenset[str]
    """Which of `"file"` and `"image"` its ports carry. Converting those must not hold up the event loop."""
    own_defaults: frozenset[str]
    """The inputs that are left out of a call when absent, since a decorator may tell that from their default."""
    _parameters: tuple[tuple[str, Callable[[Any, Delivery], Any] | None, Callable[[], Any] | None], ...]
    """For each input: its name, its conversion to Python (None for an iterator), and what gives its default."""
    _returns_tuple: bool

    def arguments(self, values: Sequence[Any], delivery: Delivery = PLAIN) -> dict[str, Any]:
        """Returns keyword arguments from one plain value, or None, for each input. An iterator is not converted."""
        arguments = {}
        for index, (name, to_python, default) in enumerate(self._parameters):
            value = values[index]
            if value is not None:
                arguments[name] = value if to_python is None else to_python(value, delivery)
            elif name not in self.own_defaults:
                arguments[name] = default() if default else None
        return arguments

    def results(self, returned: Any, delivery: Delivery = PLAIN) -> tuple[Any, ...]:
        """Returns one plain value for each output, from a return value or a yielded item. None sends nothing."""
        outputs, forms = self.output_bindings, delivery.forms
        if returned is None:
            return (None,) * len(outputs)
        if not outputs:
            raise BadResult("The module has no outputs, but it returned a value.")
        if not self._returns_tuple:
            return (outputs[0].to_plain(returned, forms[0] if forms else None, delivery),)
        if not isinstance(returned, (tuple, list)) or len(returned) != len(outputs):
            ports = ", ".join(repr(output.port) for output in outputs)
            raise BadResult(f"The outputs {ports} need a tuple of {len(outputs)}, not {_described(returned)}.")
        return tuple(
            None if value is None else output.to_plain(value, form, delivery)
            for output, value, form in zip_longest(outputs, returned, forms)
        )

    def batch_arguments(self, rows: Sequence[Sequence[Any]], deliveries: Sequence[Delivery]) -> dict[str, Any]:
        """Returns one list for each input, with an item from each row."""
        return {
            binding.port: [
                None if row[index] is None else binding.to_python(row[index], delivery)
                for row, delivery in zip(rows, deliveries, strict=True)
            ]
            for index, binding in enumerate(self.input_bindings)
        }

    def batch_results(self, returned: Any, deliveries: Sequence[Delivery]) -> list[tuple[Any, ...] | BadResult]:
        """Returns the outputs or the error of each of the batch's items."""
        count = len(deliveries)
        if returned is None and not self.output_bindings:
            return [()] * count
        is_array = getattr(returned, "ndim", 0) > 0 and hasattr(returned, "tolist")
        if not (isinstance(returned, (list, tuple)) or is_array) or len(returned) != count:
            raise BadResult(f"A batch of {count} needs a list of {count} results, not {_described(returned)}.")
        results: list[tuple[Any, ...] | BadResult] = []
        for item, delivery in zip(returned, deliveries, strict=True):
            try:
                results.append(self.results(item, delivery))
            except BadResult as error:
                results.append(error)
        return results


def _described(value: Any) -> str:
    kind = type(value).__name__
    return f"a {kind} of {len(value)}" if isinstance(value, (list, tuple)) else f"a value of type {kind}"
