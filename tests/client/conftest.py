from contextlib import ExitStack

import httpx
import pytest
from harness import PASSWORD, Site

from aifu_server.client import Client, transport


@pytest.fixture(autouse=True)
def patient_clean_up(monkeypatch):
    """The SDK gives up a clean-up after a few seconds, and these tests look at what it has done."""
    monkeypatch.setattr(transport, "_CLEANUP_SECONDS", 30)


@pytest.fixture
def client(server):
    with Client(server.url, auth=("first", PASSWORD), ca=server.ca) as client:
        yield client


class Proxy(Site):
    """`meddle(request, forward)` gives a status, a body and headers; or None, to hang up without a reply."""

    def __init__(self, server, meddle):
        self.seen = []
        self._upstream = httpx.Client(base_url=server.url, verify=server.tls(), timeout=60, trust_env=False)
        self._meddle = meddle
        super().__init__(self._answer)

    def _answer(self, request):
        def forward():
            reply = self._upstream.request(
                request.command, request.path, content=request.body, headers=request.headers.items()
            )
            headers = {name: value for name, value in reply.headers.items() if name != "content-length"}
            return reply.status_code, reply.content, headers

        self.seen.append(f"{request.command} {request.path}")
        if (answer := self._meddle(request, forward)) is None:
            raise ConnectionAbortedError
        return answer

    def handle_error(self, request, address):
        pass

    def __exit__(self, *error):
        super().__exit__(*error)
        self._upstream.close()


@pytest.fixture
def proxied(server):
    """Gives a client that reaches the server through a meddling proxy, and that proxy."""
    with ExitStack() as stack:

        def make(meddle, **options):
            proxy = stack.enter_context(Proxy(server, meddle))
            return stack.enter_context(Client(proxy.url, **{"token": server.token(), **options})), proxy

        yield make
