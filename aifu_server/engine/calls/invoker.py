"""Calls a module's code, in the same way on the loop, in a thread and in a worker."""

import asyncio
import copy
import decimal
import inspect
import logging
import os
import threading
import traceback
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing, closing, nullcontext, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol, TypeVar

from aifu_server.authoring import Context, CurrentCall, Reject, current_call, shared, timeout_paused
from aifu_server.concurrency.futures import run_unsuspended
from aifu_server.concurrency.offload import in_thread
from aifu_server.engine.calls.arguments import STOP, UNSAVED, Arguments, Outcome, Result, Stop
from aifu_server.engine.calls.saved_classes import Incompatible
from aifu_server.engine.calls.saved_fields import SavedFields
from aifu_server.engine.loading.bindings.core import BadResult
from aifu_server.engine.loading.callables import outermost, warm_parameters
from aifu_server.engine.loading.native import Delivery
from aifu_server.engine.loading.spec import ModuleSpec
from aifu_server.logs import request_id
from aifu_server.model.datatypes.walk import has_many_parts
from aifu_server.model.errors import AifuError, DiskFull, Misconfigured, ModuleFailed, ModuleRejected

T = TypeVar("T")


class Aborted(BaseException):
    """Unwinds a module whose result nobody needs. It is no `Exception`, so that the module does not swallow it."""


class CallHandle(CurrentCall, Protocol):
    """Lets running code reach the engine. Off the loop, its coroutines block and never suspend."""

    on_loop: bool

    async def emit(self, outputs: Sequence[Any]) -> Stop | None: ...

    async def pull(self, port: int) -> Any:
        """Returns the next item of an iterator input, None at its end, or `STOP`."""


@dataclass(slots=True)
class _CachedObject:
    object: Any
    initial: bytes
    """The saved fields of the object when it was new."""
    state: bytes | None
    """What the object's fields hold. None once a call has begun to change them."""


_threads = threading.local()
_caller: ContextVar[tuple[str | None, str | None] | None] = ContextVar("caller", default=None)
_once = cache(shared)
"""Gives a `warm` function that runs once in this process, however many modules name it."""
_MOST_CHARACTERS = 8000


class Invoker:
    """Converts a call's inputs, runs the code and checks its results. For a class, it caches each instance's object."""

    def __init__(self, spec: ModuleSpec, settings: Mapping[str, Any]) -> None:
        self.spec = spec
        self.name = spec.signature.name
        self._settings = settings
        self._log = logging.getLogger(f"aifu.module.{self.name}")
        self._iterators = [index for index, port in enumerate(spec.signature.inputs) if port.stream]
        self._pid = os.getpid()
        self._decimal = decimal.getcontext().copy()  # code changes it in place, so each call gets a copy
        self._objects: dict[str, _CachedObject] = {}
        self._fields = None if spec.saved_fields is None else SavedFields(spec.code, spec.saved_fields)
        self._awaits = spec.is_async or inspect.iscoroutinefunction(getattr(spec.code, "close", None))
        self._is_plain = not (
            spec.is_async or spec.is_class or spec.batched or spec.signature.generator or self._iterators
        )

    def invoke_blocking(self, arguments: Arguments, handle: CallHandle) -> Outcome:
        """Does what `invoke` does, in a thread that has no event loop running."""
        if self._is_plain:
            return copy_context().run(self._invoke_plain, arguments, handle)
        if not self._awaits or not (arguments.close or self.spec.is_async):
            return copy_context().run(run_unsuspended, self.invoke(arguments, handle))
        return _own_loop().run_until_complete(self.invoke(arguments, handle))

    @property
    def warm_is_async(self) -> bool:
        return inspect.iscoroutinefunction(outermost(self.spec.declaration.warm))

    def warm_blocking(self) -> str | None:
        """Does what `warm` does, in a thread that has no event loop running."""
        if self.warm_is_async:
            return _own_loop().run_until_complete(self.warm())
        return copy_context().run(run_unsuspended, self.warm())

    async def warm(self) -> str | None:
        """Runs the module's `warm` function, if it has one. Returns why it failed, or None."""
        if (load := self.spec.declaration.warm) is None:
            return None
        try:
            wanted = warm_parameters(load) or []
            keywords = {each.name: self._context() for each in wanted if each.kind is each.KEYWORD_ONLY}
            # By position where it can be, as the module's own calls of a `@shared` function will give it.
            loaded = _once(load)(*[self._context()] * (len(wanted) - len(keywords)), **keywords)
            if self.warm_is_async:
                await loaded
        except (Exception, SystemExit) as error:
            return f"Its warm function failed. {self._explain(error).detail}"
        return None

    async def invoke(self, arguments: Arguments, handle: CallHandle) -> Outcome:
        """Runs one call, and returns any failure as an error. It raises only if its own task is cancelled.

        It changes the context that it runs in, so give it one of its own.
        """
        values, key, delivery = arguments.inputs, arguments.object_key, arguments.delivery
        spec = self.spec
        self._enter(arguments, handle)
        try:
            if arguments.close:
                return await self._close(key or "", arguments.state)
            cached = None if key is None else self._restore(key, arguments.state)
            if self._iterators:
                values = await self._with_iterators(values, handle, delivery)
            aside = handle.on_loop and (spec.heavy or any(map(has_many_parts, values)))
            read = spec.batch_arguments if spec.batched else spec.arguments
            keywords = await in_thread(read, values, delivery) if aside else read(values, delivery)
            if spec.context:
                keywords[spec.context] = self._context()
            returned = (spec.code if cached is None else cached.object)(**keywords)
            outputs: Sequence[Any] = ()
            if spec.signature.generator:
                await self._stream(returned, handle, delivery)
            else:
                if spec.is_async:
                    returned = await returned
                write = self._rows if spec.batched else spec.results
                aside = handle.on_loop and (spec.heavy or has_many_parts(returned))
                outputs = await in_thread(write, returned, delivery) if aside else write(returned, delivery)
            if cached is None:
                return Result(outputs)
            cached.state = self._save(cached.object)
            return Result(outputs, cached.state)
        except BaseException as error:  # sys.exit() in a module must not end the server
            if isinstance(error, asyncio.CancelledError) and handle.on_loop and _cancelling():
                raise
            return self._failure(error)

    def _invoke_plain(self, arguments: Arguments, handle: CallHandle) -> Outcome:
        """Does what `invoke` does for a function that takes and gives single values, without a coroutine's cost."""
        spec, delivery = self.spec, arguments.delivery
        self._enter(arguments, handle)
        try:
            keywords = spec.arguments(arguments.inputs, delivery)
            if spec.context:
                keywords[spec.context] = self._context()
            return Result(spec.results(spec.code(**keywords), delivery))
        except BaseException as error:
            return self._failure(error)

    def _enter(self, arguments: Arguments, handle: CallHandle) -> None:
        current_call.set(handle)
        if arguments.caller:
            _caller.set(arguments.caller)
        decimal.setcontext(self._decimal.copy())

    def _failure(self, error: BaseException) -> AifuError:
        if os.getpid() != self._pid:  # a child that the module has forked must not go on as the server
            os._exit(error.code or 0 if isinstance(error, SystemExit) and not isinstance(error.code, str) else 1)
        return self._explain(error)

    def incompatibility(self, state: bytes) -> str | None:
        """Returns why the present code cannot take this saved state, or None if it can."""
        if self._fields is None:
            return "it is no longer a dataclass"
        try:
            self._fields.load(state)
        except Incompatible as error:
            self._log.debug("Saved state does not fit", exc_info=error)
            return str(error)
        return None

    def _context(self) -> Context:
        account, instance = _caller.get() or (None, None)
        return Context(
            settings=self._settings, logger=self._log, account=account, instance=instance, request_id=request_id.get()
        )

    def _explain(self, error: BaseException) -> AifuError:
        if isinstance(error, Reject):
            return ModuleRejected(str(error) or "The input was rejected.", **_exception_fields(error))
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
        detail = error.detail if isinstance(error, Misconfigured | DiskFull) else vague
        # The error carries its request's id, because a later request may be the one that reads it.
        return ModuleFailed(
            detail, exception=kind, request_id=request_id.get(), **_exception_fields(error), **_admin_fields(error)
        )

    def _rows(self, returned: Any, deliveries: Any) -> list[Any]:
        rows = self.spec.batch_results(returned, deliveries)
        return [self._explain(row) if isinstance(row, BadResult) else row for row in rows]

    async def _stream(self, items: Any, handle: CallHandle, delivery: Delivery) -> None:
        results = self.spec.results
        if self.spec.is_async:
            async with aclosing(items):
                aside = self.spec.heavy and handle.on_loop
                async for item in items:
                    outputs = await in_thread(results, item, delivery) if aside else results(item, delivery)
                    _unless_stopped(await handle.emit(outputs))
        else:
            with closing(items) if hasattr(items, "close") else nullcontext():  # a decorator may return a list
                for item in items:
                    _unless_stopped(await handle.emit(results(item, delivery)))

    async def _with_iterators(self, values: Sequence[Any], handle: CallHandle, delivery: Delivery) -> list[Any]:
        values = list(values)
        for port in self._iterators:
            if values[port] is None:
                continue
            if self.spec.is_async:
                values[port] = self._items(port, handle, delivery)
            elif handle.on_loop:  # plain code on the loop cannot wait for an item
                values[port] = iter([item async for item in self._items(port, handle, delivery)])
            else:
                values[port] = self._blocking_items(port, handle, delivery)
        return values

    def _items(self, port: int, handle: CallHandle, delivery: Delivery) -> AsyncIterator[Any]:
        return _Items(handle, port, partial(self.spec.input_bindings[port].to_python, delivery=delivery))

    def _blocking_items(self, port: int, handle: CallHandle, delivery: Delivery) -> Iterator[Any]:
        while (item := _unless_stopped(run_unsuspended(handle.pull(port)))) is not None:
            yield self.spec.input_bindings[port].to_python(item, delivery)

    def _restore(self, key: str, state: bytes | None) -> _CachedObject:
        """Returns an instance's object with its fields set to `state`, which also undoes a failed call."""
        spec = self.spec
        cached = self._objects.get(key)
        if cached is None:
            if state == UNSAVED:
                raise _StateLost
            with timeout_paused():
                made = spec.code(**({spec.init_context: self._context()} if spec.init_context else {}))
            initial = self._save(made)
            cached = _CachedObject(made, initial, initial)
        wanted = cached.initial if state is None else state
        if self._fields and cached.state != wanted:
            # A copy, because an abandoned thread may still be changing the original.
            cached = _CachedObject(copy.copy(cached.object), cached.initial, wanted)
            for name, value in (self._fields.load(cached.initial) | self._fields.load(wanted)).items():
                object.__setattr__(cached.object, name, value)
        self._objects[key] = cached
        cached.state = None
        return cached

    def _save(self, made: Any) -> bytes:
        if self._fields is None:
            return UNSAVED
        try:
            return self._fields.dump(made)
        except Exception as error:
            raise BadResult(
                f"Its fields cannot be saved ({error}). Keep models, locks and files out of the dataclass's fields: "
                "set them as plain attributes in __post_init__, or load them with @shared."
            ) from None

    async def _close(self, key: str, state: bytes | None) -> Outcome:
        if hasattr(self.spec.code, "close") and (state or key in self._objects):
            made = self._restore(key, state).object
            del self._objects[key]
            if inspect.isawaitable(closed := made.close()):
                await closed
        self._objects.pop(key, None)
        return Result(())


def _admin_fields(error: BaseException) -> dict[str, str]:
    """Returns an exception's message and its traceback from the module's code on, which only an admin may see."""
    told = traceback.TracebackException(type(error), error, error.__traceback__ and error.__traceback__.tb_next)
    fields = {
        "_exception_message": str(told)[:_MOST_CHARACTERS],
        "_traceback": "".join(told.format())[-_MOST_CHARACTERS:],
    }
    return {name: text.encode("utf-8", "replace").decode() for name, text in fields.items()}


def _exception_fields(error: BaseException) -> dict[str, Any]:
    """Returns an exception's classes and integer attributes, for protocols that have their own error codes."""
    numbers = {}
    for name in dir(error):
        with suppress(Exception):  # a property may raise anything
            if name[0] != "_" and isinstance(value := getattr(error, name), int) and abs(value) < 1 << 63:
                numbers[name] = int(value)
    return {"_classes": [f"{each.__module__}.{each.__name__}" for each in type(error).__mro__], "_numbers": numbers}


@dataclass(slots=True)
class _Items(AsyncIterator[Any]):
    """Iterates over an input. As a generator, it would have to be closed when the module stops reading early."""

    handle: CallHandle
    port: int
    to_python: Callable[[Any], Any]

    async def __anext__(self) -> Any:
        if (item := _unless_stopped(await self.handle.pull(self.port))) is None:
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


def _own_loop() -> asyncio.AbstractEventLoop:
    if not hasattr(_threads, "loop"):
        _threads.loop = _OwnLoop()
    return _threads.loop.loop  # type: ignore[no-any-return]


def _unless_stopped(reply: T) -> T:
    if reply is STOP:
        raise Aborted
    return reply


def _cancelling() -> bool:
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0
