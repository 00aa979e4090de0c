"""Implements the blocking client. Each method runs its async version on a loop that all blocking clients share."""

import functools
import weakref
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Concatenate, Generic, Literal, ParamSpec, Self, TypeVar

from aifu_server.client.asynchronous import AsyncClient
from aifu_server.client.errors import Error
from aifu_server.client.instances import AsyncInstance
from aifu_server.client.jobs import AsyncJob
from aifu_server.client.portal import Portal
from aifu_server.client.runs import AsyncSession, Window
from aifu_server.client.transport import TrustedCa

A = TypeVar("A")
T = TypeVar("T")
P = ParamSpec("P")

_portal = Portal("aifu-client")


class _Wrapper(Generic[A]):
    _wrapped: A


def _blocking(method: Callable[Concatenate[A, P], Coroutine[Any, Any, T]]) -> Callable[Concatenate[_Wrapper[A], P], T]:
    @functools.wraps(method)
    def call(self: _Wrapper[A], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return _portal.run(method(self._wrapped, *args, **kwargs))

    return call


def _each(items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    async def following() -> T:
        return await anext(items)

    async def close() -> None:
        if not items.ag_running:  # type: ignore[attr-defined]  # else it is being cancelled
            await items.aclose()

    try:
        with suppress(StopAsyncIteration):
            while True:
                yield _portal.run(following())
    finally:
        _portal.clean_up(close)


class Instance(_Wrapper[AsyncInstance]):
    """Controls an instance that `Client.start` started. A `with` block stops the instance when it ends."""

    def __init__(self, client: "Client", wrapped: AsyncInstance) -> None:
        self._client = client  # keeps the client, and so its connections, alive
        self._wrapped = _portal.run(wrapped.__aenter__())
        self.id = wrapped.id

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        _portal.run(self._wrapped.__aexit__(*failure))

    def stream(self, port: str, timeout: float | None = None, *, drop_rest: bool = False) -> Iterator[Any]:
        """Yields the messages that one exchange puts on an output, as they come. `timeout` applies to each.

        With `drop_rest`, a later read of the port skips what this one has left of the exchange.
        """
        return _each(self._wrapped.stream(port, timeout, drop_rest=drop_rest))

    send = _blocking(AsyncInstance.send)
    put = _blocking(AsyncInstance.put)
    exchange = _blocking(AsyncInstance.exchange)
    receive = _blocking(AsyncInstance.receive)
    status = _blocking(AsyncInstance.status)
    pause = _blocking(AsyncInstance.pause)
    resume = _blocking(AsyncInstance.resume)
    stop = _blocking(AsyncInstance.stop)


class Job(_Wrapper[AsyncJob]):
    """Follows a job from `Client.submit` or `Client.job`. The job outlives the client, and its `id` finds it again."""

    def __init__(self, client: "Client", wrapped: AsyncJob) -> None:
        self._client = client
        self._wrapped = wrapped
        self.id = wrapped.id

    status = _blocking(AsyncJob.status)
    progress = _blocking(AsyncJob.progress)
    wait = _blocking(AsyncJob.wait)
    inputs = _blocking(AsyncJob.inputs)
    retry = _blocking(AsyncJob.retry)
    cancel = _blocking(AsyncJob.cancel)
    delete = _blocking(AsyncJob.delete)


class Session(_Wrapper[AsyncSession]):
    """Holds a conversation from `Client.session`. The server keeps its state, so it outlives the client."""

    def __init__(self, client: "Client", wrapped: AsyncSession) -> None:
        self._client = client
        self._wrapped = wrapped
        self.key = wrapped.key

    def stream(
        self, inputs: Mapping[str, Any] | None = None, /, **named: Any
    ) -> Generator[tuple[str, Any], None, None]:
        """Runs one exchange, and yields each message as its port's name and its value. Leaving cancels the work."""
        yield from _each(self._wrapped.stream(inputs, **named))

    run = _blocking(AsyncSession.run)
    trace = _blocking(AsyncSession.trace)
    delete = _blocking(AsyncSession.delete)


class Client(_Wrapper[AsyncClient]):
    __doc__ = AsyncClient.__doc__

    def __init__(
        self,
        url: str,
        *,
        auth: tuple[str, str] | None = None,
        token: str | None = None,
        ca: TrustedCa = None,
        timeout: float | None = 330,
        retry: float = 60,
        proxy: str | bool | None = None,
    ) -> None:
        self._wrapped = AsyncClient(url, auth=auth, token=token, ca=ca, timeout=timeout, retry=retry, proxy=proxy)
        _portal.start()  # now, because Python 3.12 starts no thread once it is exiting
        # A client that is never closed only drops its connections. Its instances expire on the server.
        weakref.finalize(self, _portal.clean_up, self._wrapped._transport.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def stream(
        self, workflow: str, inputs: Mapping[str, Any] | None = None, /, **named: Any
    ) -> Generator[tuple[str, Any], None, None]:
        """Runs one exchange, and yields each message as its port's name and its value. Leaving cancels the work."""
        yield from _each(self._wrapped.stream(workflow, inputs, **named))

    def session(self, workflow: str, key: str) -> Session:
        """Returns this account's conversation with a workflow under a key. Its first exchange makes it."""
        return Session(self, self._wrapped.session(workflow, key))

    def map(
        self, workflow: str, inputs: Iterable[Mapping[str, Any]], *, concurrency: int = 32
    ) -> Generator[dict[str, Any] | Error, None, None]:
        """Runs an exchange for each dict, that many at once, and yields each one's outputs or `Error` in order."""
        running = Window(functools.partial(self._wrapped.run, workflow), concurrency)
        try:
            with running.keeping_failure():
                for each in inputs:  # in the caller's thread, since it may block or use this client
                    if _portal.run(running.add(each)):
                        yield _portal.run(running.take())
            while running:
                yield _portal.run(running.take())
        finally:
            _portal.clean_up(running.cancel)

    def start(
        self,
        workflow: str,
        *,
        outputs: Sequence[str] | None = None,
        durable: bool = True,
        revision: int | None = None,
        mode: Literal["stream", "continuous"] | None = None,
    ) -> Instance:
        """Starts an instance, which has its own state and queues. With `outputs`, only those ports get messages."""
        return Instance(
            self, self._wrapped.start(workflow, outputs=outputs, durable=durable, revision=revision, mode=mode)
        )

    def submit(
        self,
        workflow: str,
        inputs: Mapping[str, Any] | None = None,
        /,
        *,
        webhook: str | None = None,
        retries: int = 0,
        job_label: str | None = None,
        **named: Any,
    ) -> Job:
        """Queues a job. It is on the server's disk when this returns."""
        job = self._wrapped.submit(workflow, inputs, webhook=webhook, retries=retries, job_label=job_label, **named)
        return Job(self, _portal.run(job))

    def job(self, job_id: str) -> Job:
        """Returns a handle to a job that any client of this account submitted earlier."""
        return Job(self, self._wrapped.job(job_id))

    jobs = _blocking(AsyncClient.jobs)
    close = _blocking(AsyncClient.close)
    run = _blocking(AsyncClient.run)
    search = _blocking(AsyncClient.search)
    describe = _blocking(AsyncClient.describe)
    upload = _blocking(AsyncClient.upload)
    remove = _blocking(AsyncClient.remove)
    trace = _blocking(AsyncClient.trace)
    revisions = _blocking(AsyncClient.revisions)
    restore = _blocking(AsyncClient.restore)
