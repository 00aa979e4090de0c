"""Stands a test's functions in for a home's modules."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from aifu_server.authoring import aim, declaration_of
from aifu_server.engine.loading.inspection import InvalidModule, inspect_module
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.model.errors import Refused
from aifu_server.model.names import fold, quote, suggest
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import ModuleSettings, Settings

StandIns = Mapping[str, Callable[..., Any]]


def with_stand_ins(catalogue: Catalogue, settings: Settings, stand_ins: StandIns) -> Catalogue:
    """Returns a catalogue that is linked to the stand-ins. They run in this process, with their modules' settings."""
    found: dict[str, Any] = dict(catalogue.store.found)
    tuned = {fold(name): each for name, each in settings.modules.items()}
    for name, code in stand_ins.items():
        key = fold(name)
        if not callable(code):
            raise Refused(f"The stand-in for {quote(name)} is a {type(code).__name__}, not a function.")
        try:
            spec = _spec(name, code, found[key][0] if key in found else None)
        except InvalidModule as error:
            if key in found:
                raise
            hint = suggest(name, (spec.signature.name for spec, _ in found.values()))
            raise Refused(f"The store has no module {quote(name)} to take ports from. {hint} {error}") from None
        found[key] = spec, None
        own = tuned.get(key, ModuleSettings()).settings
        tuned[key] = ModuleSettings(runs="loop" if spec.is_async else "thread", settings=own)
    store = replace(catalogue.store, found=found)
    return Catalogue(store, catalogue.texts.values(), settings.model_copy(update={"modules": tuned}))


def _spec(name: str, code: Callable[..., Any], real: ModuleSpec | None) -> ModuleSpec:
    """Reads the ports from the stand-in's annotations, or takes the real module's if it has none."""
    name = real.signature.name if real else name
    if declaration_of(code):
        spec = inspect_module(code)
        return replace(spec, signature=replace(spec.signature, name=name))
    mark = aim(name=name, outputs=real.declaration.outputs if real else None)
    if inspect.isclass(code):
        raise Refused(f"The stand-in for {quote(name)} is a class. Mark it with @aim.")
    if real is None or inspect.signature(code).return_annotation is not inspect.Signature.empty:
        return inspect_module(mark(partial(code)), name)
    parameters = inspect.signature(code).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    is_async = inspect.iscoroutinefunction(code) or inspect.isasyncgenfunction(code)

    def call(**inputs: Any) -> Any:
        return code(**{port: value for port, value in inputs.items() if takes_all or port in parameters})

    def generate(**inputs: Any) -> Iterator[Any]:
        yield from call(**inputs)

    wrapper = mark(generate if real.signature.generator and not is_async else call)
    return replace(
        real,
        signature=replace(real.signature, stateful=False),
        code=wrapper,
        declaration=declaration_of(wrapper) or real.declaration,
        is_class=False,
        is_async=is_async,
        saved_fields=None,
        batched=False,
        own_defaults=frozenset(),
        context=real.context if real.context in parameters else None,
        init_context=None,
    )
