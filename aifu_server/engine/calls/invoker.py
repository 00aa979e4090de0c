"""Calls a module's code. The same host serves on the loop, in a thread and in another process."""

import asyncio
import copy
import inspect
import logging
import pickle
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import aclosing, closing, suppress
from dataclasses import dataclass
from enum import Enum
from typing import Any, Protocol, TypeVar

from aifu_server.authoring import Context, Reject, Watch, current_call, loading
from aifu_server.engine.loading.bindings.core import BadResult
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.logs import request_id
from aifu_server.model.errors import AifuError, Misconfigured, ModuleFailed, ModuleRejected

T = TypeVar("T")

Job = tuple[Sequence[Any] | None, str | None, bytes | None]
"""Plain input values (rows of them for a batch; None to close the object), the object's key, and its saved state."""

Outcome = tuple[Sequence[Any], bytes | None] | AifuError
"""Plain output values (for a batch, a row or an error for each item) and the new saved state; or what went wrong."""

UNSAVED = b""
"""The saved state of a class that is no dataclass. It says only that its object exists."""


class Order(Enum):
    STOP = "stop"


class Aborted(BaseException):
    """Unwinds a module whose result nobody needs. Not an `Exception`, so that the module does not swallow it."""


class Link(Watch, Protocol):
    """A running call's line to the engine. Off the loop, these coroutines block and never suspend."""

    on_loop: bool

    async def emit(self, outputs: Sequence[Any]) -> Order | None: ...

    async def pull(self, port: int) -> Any:
        """The next item of an iterator input; None at its end; or `Order.STOP`."""


@dataclass(slots=True)
class _Held:
    object: Any
    fresh: bytes
    state: bytes | None
    """What the object's fields hold. None once a call has begun to change them."""


_threads = threading.local()


def complete(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that never suspends."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]
    raise RuntimeError("a blocking call tried to suspend")


class Invoker:
    def __init__(self, spec: ModuleSpec, settings: Mapping[str, Any]) -> None:
        self.spec = spec
        self.name = spec.signature.name
        self._settings = settings
        self._log = logging.getLogger(f"aifu.module.{self.name}")
        self._iterators = [index for index, port in enumerate(spec.signature.inputs) if port.stream]
        self._objects: dict[str, _Held] = {}
        self._awaits = spec.is_async or inspect.iscoroutinefunction(getattr(spec.code, "close", None))

    def serve_blocking(self, job: Job, link: Link) -> Outcome:
        """`serve` for a thread that has no event loop running."""
        if not self._awaits or (job[0] is not None and not self.spec.is_async):
            return complete(self.serve(job, link))
        if not hasattr(_threads, "loop"):
            _threads.loop = _OwnLoop()
        loop: asyncio.AbstractEventLoop = _threads.loop.loop
        return loop.run_until_complete(self.serve(job, link))

    async def serve(self, job: Job, link: Link) -> Outcome:
        """Raises only the cancellation of its own task."""
        values, key, state = job
        spec = self.spec
        token = current_call.set(link)
        try:
            if values is None:
                return await self._close(key or "", state)
            held = None if key is None else self._hold(key, state)
            if self._iterators:
                values = await self._with_iterators(values, link)
            arguments = spec.batch_arguments(values) if spec.batched else spec.arguments(values)
            if spec.context:
                arguments[spec.context] = self._context()
            returned = (spec.code if held is None else held.object)(**arguments)
            outputs: Sequence[Any] = ()
            if spec.signature.generator:
                await self._stream(returned, link)
            else:
                if spec.is_async:
                    returned = await returned
                outputs = self._rows(returned, len(values)) if spec.batched else spec.results(returned)
            if held is None:
                return outputs, None
            held.state = self._save(held.object)
            return outputs, held.state
        except BaseException as error:  # sys.exit() in a module must not end the server
            if isinstance(error, asyncio.CancelledError) and link.on_loop and _cancelling():
                raise
            return self._explain(error)
        finally:
            current_call.reset(token)

    def misfit(self, state: bytes) -> str | None:
        """Why today's code cannot take this saved state, if it cannot."""
        if self.spec.saved_fields is None:
            return "it is no longer a dataclass"
        try:
            unknown = pickle.loads(state).keys() - set(self.spec.saved_fields)
        except Exception as error:
            return f"its saved state cannot be loaded ({type(error).__name__})"
        return f"it no longer has the saved field {min(unknown)!r}" if unknown else None

    def _context(self) -> Context:
        return Context(settings=self._settings, logger=self._log)

    def _explain(self, error: BaseException) -> AifuError:
        if isinstance(error, Reject):
            return ModuleRejected(str(error) or "The input was rejected.", **_traits(error))
        if isinstance(error, Aborted):
            return ModuleFailed("It was cancelled.")
        if isinstance(error, _StateLost):
            return ModuleFailed("Its object was lost with its worker, and it is no dataclass.", state_lost=True)
        if isinstance(error, BadResult):
            self._log.error("%s", error)
            return ModuleFailed(str(error))
        self._log.error("Module %s raised %s", self.name, type(error).__name__, exc_info=error)
        kind = type(error).__name__
        vague = f"It raised {kind}; the server's log has the details."
        detail = error.detail if isinstance(error, Misconfigured) else vague
        # With its request's id, since another request may read this.
        return ModuleFailed(detail, exception=kind, request_id=request_id.get(), **_traits(error))

    def _rows(self, returned: Any, count: int) -> list[Any]:
        rows = self.spec.batch_results(returned, count)
        return [self._explain(row) if isinstance(row, BadResult) else row for row in rows]

    async def _stream(self, items: Any, link: Link) -> None:
        results = self.spec.results
        if self.spec.is_async:
            async with aclosing(items):
                async for item in items:
                    _obey(await link.emit(results(item)))
        else:
            with closing(items):
                for item in items:
                    _obey(await link.emit(results(item)))

    async def _with_iterators(self, values: Sequence[Any], link: Link) -> list[Any]:
        values = list(values)
        for port in self._iterators:
            if values[port] is None:
                continue
            if self.spec.is_async:
                values[port] = self._items(port, link)
            elif link.on_loop:  # plain code on the loop cannot wait for an item
                values[port] = iter([item async for item in self._items(port, link)])
            else:
                values[port] = self._blocking_items(port, link)
        return values

    def _items(self, port: int, link: Link) -> AsyncIterator[Any]:
        return _Items(link, port, self.spec.input_bindings[port].to_python)

    def _blocking_items(self, port: int, link: Link) -> Iterator[Any]:
        while (item := _obey(complete(link.pull(port)))) is not None:
            yield self.spec.input_bindings[port].to_python(item)

    def _hold(self, key: str, state: bytes | None) -> _Held:
        """The object of one instance, with its fields as `state` says. This is also how a failure is undone."""
        spec = self.spec
        held = self._objects.get(key)
        if held is None:
            if state == UNSAVED:
                raise _StateLost
            with loading():
                made = spec.code(**({spec.init_context: self._context()} if spec.init_context else {}))
            fresh = self._save(made)
            held = _Held(made, fresh, fresh)
        wanted = held.fresh if state is None else state
        if spec.saved_fields is not None and held.state != wanted:
            # A copy, because an abandoned thread may still be changing the original.
            held = _Held(copy.copy(held.object), held.fresh, wanted)
            for name, value in (pickle.loads(held.fresh) | pickle.loads(wanted)).items():
                object.__setattr__(held.object, name, value)
        self._objects[key] = held
        held.state = None
        return held

    def _save(self, made: Any) -> bytes:
        names = self.spec.saved_fields
        if names is None:
            return UNSAVED
        try:
            return pickle.dumps({name: getattr(made, name) for name in names if hasattr(made, name)}, protocol=5)
        except Exception as error:
            raise BadResult(
                f"Its fields cannot be saved ({error}). Keep models, locks and files out of the dataclass's fields: "
                "set them as plain attributes in __post_init__, or load them with @shared."
            ) from None

    async def _close(self, key: str, state: bytes | None) -> Outcome:
        if hasattr(self.spec.code, "close") and (state or key in self._objects):
            made = self._hold(key, state).object
            del self._objects[key]
            if inspect.isawaitable(closed := made.close()):
                await closed
        self._objects.pop(key, None)
        return (), None


def _traits(error: BaseException) -> dict[str, Any]:
    """An exception's classes and its integer attributes, for protocols that have error codes of their own."""
    numbers = {}
    for name in dir(error):
        with suppress(Exception):  # a property may raise anything
            if name[0] != "_" and isinstance(value := getattr(error, name), int) and abs(value) < 1 << 63:
                numbers[name] = int(value)
    return {"_classes": [f"{each.__module__}.{each.__name__}" for each in type(error).__mro__], "_numbers": numbers}


@dataclass(slots=True)
class _Items(AsyncIterator[Any]):
    """No generator, which somebody would have to close when the module stops reading early."""

    link: Link
    port: int
    to_python: Callable[[Any], Any]

    async def __anext__(self) -> Any:
        if (item := _obey(await self.link.pull(self.port))) is None:
            raise StopAsyncIteration
        return self.to_python(item)


class _StateLost(Exception):
    pass


class _OwnLoop:
    """An event loop that is closed when its thread ends."""

    def __init__(self) -> None:
        self.loop = asyncio.new_event_loop()

    def __del__(self) -> None:
        if not self.loop.is_running():
            self.loop.close()


def _obey(answer: T) -> T:
    if answer is Order.STOP:
        raise Aborted
    return answer


def _cancelling() -> bool:
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0
