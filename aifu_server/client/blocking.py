"""Implements the blocking client. Each method runs its async version on a loop that all blocking clients share."""

import functools
import weakref
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from aifu_server.client.asynchronous import AsyncClient
from aifu_server.client.instances import AsyncInstance
from aifu_server.client.jobs import AsyncJob
from aifu_server.client.portal import Portal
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


def _each(items: AsyncIterator[T]) -> Iterator[T]:
    async def following() -> T:
        return await anext(items)

    with suppress(StopAsyncIteration):
        while True:
            yield _portal.run(following())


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

    def stream(self, port: str, timeout: float | None = None) -> Iterator[Any]:
        """Yields the messages that one exchange puts on an output, as they come. `timeout` applies to each."""
        return _each(self._wrapped.stream(port, timeout))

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
    cancel = _blocking(AsyncJob.cancel)
    delete = _blocking(AsyncJob.delete)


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
    ) -> None:
        self._wrapped = AsyncClient(url, auth=auth, token=token, ca=ca, timeout=timeout, retry=retry)
        # A client that is never closed only drops its connections. Its instances expire on the server.
        weakref.finalize(self, _portal.clean_up, self._wrapped._transport.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def start(self, workflow: str, *, outputs: Sequence[str] | None = None, durable: bool = True) -> Instance:
        """Starts an instance, which has its own state and queues. With `outputs`, only those ports get messages."""
        return Instance(self, self._wrapped.start(workflow, outputs=outputs, durable=durable))

    def submit(
        self,
        workflow: str,
        inputs: Mapping[str, Any] | None = None,
        /,
        *,
        webhook: str | None = None,
        retries: int = 0,
        **named: Any,
    ) -> Job:
        """Queues a job. It is on the server's disk when this returns."""
        return Job(self, _portal.run(self._wrapped.submit(workflow, inputs, webhook=webhook, retries=retries, **named)))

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
