"""The blocking face of the SDK. Each method waits for its async twin, on a loop that all blocking clients share."""

import functools
import weakref
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from aifu_server.client.asynchronous import AsyncClient
from aifu_server.client.instances import AsyncInstance
from aifu_server.client.jobs import AsyncJob
from aifu_server.client.portal import Portal
from aifu_server.client.transport import Trust

A = TypeVar("A")
T = TypeVar("T")
P = ParamSpec("P")

_portal = Portal("aifu-client")


class _Cover(Generic[A]):
    _twin: A


def _blocking(method: Callable[Concatenate[A, P], Coroutine[Any, Any, T]]) -> Callable[Concatenate[_Cover[A], P], T]:
    @functools.wraps(method)
    def call(self: _Cover[A], /, *args: P.args, **kwargs: P.kwargs) -> T:
        return _portal.run(method(self._twin, *args, **kwargs))

    return call


def _each(items: AsyncIterator[T]) -> Iterator[T]:
    async def following() -> T:
        return await anext(items)

    with suppress(StopAsyncIteration):
        while True:
            yield _portal.run(following())


class Instance(_Cover[AsyncInstance]):
    """What `Client.start` gives. A `with` block stops it at its end."""

    def __init__(self, client: "Client", twin: AsyncInstance) -> None:
        self._client = client  # whose connections last as long as it does
        self._twin = _portal.run(twin.__aenter__())
        self.id = twin.id

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        _portal.run(self._twin.__aexit__(*failure))

    def stream(self, port: str, timeout: float | None = None) -> Iterator[Any]:
        """The messages that one exchange puts on an output, each as it comes. `timeout` applies to each."""
        return _each(self._twin.stream(port, timeout))

    send = _blocking(AsyncInstance.send)
    put = _blocking(AsyncInstance.put)
    exchange = _blocking(AsyncInstance.exchange)
    receive = _blocking(AsyncInstance.receive)
    status = _blocking(AsyncInstance.status)
    pause = _blocking(AsyncInstance.pause)
    resume = _blocking(AsyncInstance.resume)
    stop = _blocking(AsyncInstance.stop)


class Job(_Cover[AsyncJob]):
    """What `Client.submit` and `Client.job` give. It outlives the client: keep its `id`."""

    def __init__(self, client: "Client", twin: AsyncJob) -> None:
        self._client = client
        self._twin = twin
        self.id = twin.id

    status = _blocking(AsyncJob.status)
    progress = _blocking(AsyncJob.progress)
    wait = _blocking(AsyncJob.wait)
    cancel = _blocking(AsyncJob.cancel)
    delete = _blocking(AsyncJob.delete)


class Client(_Cover[AsyncClient]):
    __doc__ = AsyncClient.__doc__

    def __init__(
        self,
        url: str,
        *,
        auth: tuple[str, str] | None = None,
        token: str | None = None,
        ca: Trust = None,
        timeout: float | None = 330,
        retry: float = 60,
    ) -> None:
        self._twin = AsyncClient(url, auth=auth, token=token, ca=ca, timeout=timeout, retry=retry)
        # A client that nobody closes just hangs up. Its instances expire on the server.
        weakref.finalize(self, _portal.tidy, self._twin._transport.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def start(self, workflow: str, *, outputs: Sequence[str] | None = None, durable: bool = True) -> Instance:
        """Starts an instance, which keeps state and queues. `outputs` keeps only these ports."""
        return Instance(self, self._twin.start(workflow, outputs=outputs, durable=durable))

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
        return Job(self, _portal.run(self._twin.submit(workflow, inputs, webhook=webhook, retries=retries, **named)))

    def job(self, job_id: str) -> Job:
        """A job that was submitted earlier, by any client of this account."""
        return Job(self, self._twin.job(job_id))

    jobs = _blocking(AsyncClient.jobs)
    close = _blocking(AsyncClient.close)
    run = _blocking(AsyncClient.run)
    search = _blocking(AsyncClient.search)
    describe = _blocking(AsyncClient.describe)
    upload = _blocking(AsyncClient.upload)
    remove = _blocking(AsyncClient.remove)
