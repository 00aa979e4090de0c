"""Defines the names that modules are written with. It imports only the standard library, to stay quick to import."""

import functools
import inspect
import logging
import threading
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar, cast, overload

T = TypeVar("T")
Code = TypeVar("Code", bound=Callable[..., Any])
Runs = Literal["loop", "thread", "process", "ray"]


class Reject(Exception):
    """Raise this when the input is at fault. The client gets the message, with status 422."""


@dataclass(frozen=True)
class PortType:
    """Says more about a port than its Python type does: `Annotated[int, PortType("int16")]`."""

    type: str | None = None
    media: str | None = None
    dtype: Any = None
    """For an array: the type of its items, such as `"float32"`."""
    shape: tuple[int | None, ...] | None = None
    """For an array: its length along each axis, or None for any length."""


class CurrentCall(Protocol):
    """Lets a module's code reach the call that is running it, in any placement."""

    @property
    def cancelled(self) -> bool: ...

    def report_progress(self, fraction: float) -> None: ...

    def pause_timeout(self) -> None: ...

    def resume_timeout(self) -> None: ...


current_call: ContextVar[CurrentCall | None] = ContextVar("current_call", default=None)


class Context:
    """A parameter of this type is no port: it connects a call to the server that runs it.

    `Context(settings={...})` makes one for calling a module directly in a test.
    """

    def __init__(
        self,
        *,
        settings: Mapping[str, Any] | None = None,
        logger: logging.Logger | None = None,
        account: str | None = None,
        instance: str | None = None,
        request_id: str | None = None,
    ) -> None:
        self.account = account
        self.instance = instance
        self.request_id = request_id
        self.settings: Mapping[str, Any] = settings or {}
        self.logger = logger or logging.getLogger("aifu.module")
        self._call = current_call.get()

    @property
    def cancelled(self) -> bool:
        """True once nobody wants the result. Long calls should look now and then, and return."""
        return self._call is not None and self._call.cancelled

    def progress(self, fraction: float) -> None:
        """Reports how much of this call is done, from 0 to 1."""
        if self._call is not None:
            self._call.report_progress(min(1.0, max(0.0, float(fraction))))


@dataclass(frozen=True)
class Declaration:
    """Holds the arguments of `@aim` as they were written. They are checked when the store is loaded."""

    name: str | None
    outputs: str | Sequence[str] | None
    runs: Runs | None
    replicas: int | None
    timeout: float | None
    batch: int | None
    warm: Callable[..., object] | None
    load_timeout: float | None
    retries: int | None


def declaration_of(code: object) -> Declaration | None:
    """Returns what `@aim` was told. A subclass or an object of a marked class is not marked."""
    try:
        plain = inspect.isfunction(code) or inspect.isclass(code)
        own = vars(code) if plain else object.__getattribute__(code, "__dict__")  # a lazy proxy's hooks may do anything
    except Exception:
        return None
    found = own.get("__aifu__")
    return found if isinstance(found, Declaration) else None


@overload
def aim(code: Code, /) -> Code: ...
@overload
def aim(
    *,
    name: str | None = None,
    outputs: str | Sequence[str] | None = None,
    runs: Runs | None = None,
    replicas: int | None = None,
    timeout: float | None = None,
    batch: int | None = None,
    warm: Callable[..., object] | None = None,
    load_timeout: float | None = None,
    retries: int | None = None,
) -> Callable[[Code], Code]: ...
def aim(
    code: Any = None,
    /,
    *,
    name: str | None = None,
    outputs: str | Sequence[str] | None = None,
    runs: Runs | None = None,
    replicas: int | None = None,
    timeout: float | None = None,
    batch: int | None = None,
    warm: Callable[..., object] | None = None,
    load_timeout: float | None = None,
    retries: int | None = None,
) -> Any:
    """Marks a class or any other callable as a module. Its signature is its ports; it stays callable as it was."""

    def mark(code: Any) -> Any:
        if not callable(code):
            raise TypeError(f'@aim goes on a function or a class, not on {code!r}. To name a module: @aim(name="…").')
        declaration = Declaration(name, outputs, runs, replicas, timeout, batch, warm, load_timeout, retries)
        with suppress(AttributeError, TypeError, ValueError):
            code.__aifu__ = declaration
        if declaration_of(code) is not declaration:  # a bound method, for one, takes no attributes
            code = functools.partial(code)
            code.__aifu__ = declaration
        if type(code) is functools.partial:
            code.__doc__ = vars(code).get("__doc__") or code.func.__doc__
        return code

    return mark if code is None else mark(code)


@contextmanager
def timeout_paused() -> Iterator[None]:
    """Keeps the time that the block takes from counting toward the current call's timeout."""
    call = current_call.get()
    if call is not None:
        call.pause_timeout()
    try:
        yield
    finally:
        if call is not None:
            call.resume_timeout()


def _key(args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
    """Returns what identifies a load. A `Context` is new for each call, so its settings stand for it."""
    values = [*args, *(kwargs[name] for name in sorted(kwargs))] if kwargs else args
    return tuple(sorted(kwargs)), *(repr(each.settings) if isinstance(each, Context) else each for each in values)


def shared(load: Code) -> Code:
    """Runs `load` once per process for each set of arguments, and hands every caller that result.

    Loading does not count toward a call's timeout. A load that raises is tried again by the next caller.
    """
    loaded: dict[object, Any] = {}
    lock = threading.RLock()

    @functools.wraps(load)
    def get(*args: Any, **kwargs: Any) -> Any:
        key = _key(args, kwargs)
        if key not in loaded:
            with timeout_paused(), lock:
                if key not in loaded:
                    loaded[key] = load(*args, **kwargs)
        return loaded[key]

    return cast(Code, _shared_async(load) if inspect.iscoroutinefunction(load) else get)


def _shared_async(load: Callable[..., Awaitable[T]]) -> Callable[..., Awaitable[T]]:
    import asyncio

    loaded: dict[object, T] = {}
    loading: dict[object, object] = {}

    @functools.wraps(load)
    async def get(*args: Any, **kwargs: Any) -> T:
        key = _key(args, kwargs)
        if key not in loaded:
            with timeout_paused():
                # Callers may be on different event loops, which an asyncio lock cannot serve.
                caller = object()
                while loading.setdefault(key, caller) is not caller:
                    await asyncio.sleep(0.01)
                try:
                    if key not in loaded:
                        loaded[key] = await load(*args, **kwargs)
                finally:
                    del loading[key]
        return loaded[key]

    return get
