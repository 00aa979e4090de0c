"""An authenticator behind a real listener, in this process, and loopback sites for it to call."""

import asyncio
import contextlib
import ssl
import threading
import tomllib

import httpx
import pytest
import uvloop
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from aifu_server.home import Home
from aifu_server.model.errors import AifuError
from aifu_server.security import account_cache, passwords
from aifu_server.security.certificates import ServerTls
from aifu_server.settings import Settings, read_section
from aifu_server.web.http.auth import Authenticator
from aifu_server.web.server import _HEADER_BYTES

STATUSES = {"Malformed": 400, "Unauthenticated": 401, "Forbidden": 403, "Busy": 429, "Unavailable": 503}


class Listener:
    """Answers every path with who the caller is. `?scope=` names the scope that the route needs."""

    password = "correct horse"

    def __init__(self, folder, settings, new_loop):
        self.home, self.settings = Home(folder), read_section(Settings, tomllib.loads(settings), "")
        self.authenticator = Authenticator(self.settings, self.home)
        self.accounts = self.authenticator.accounts
        self.one = self.accounts.add("one", self.password)
        self.accounts.add("two", self.password)
        self._loop = new_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._run(self._start())
        self.ca = str(self.tls.ca_file or folder / "certs/ca.pem")
        self.trust = ssl.create_default_context(cafile=self.ca)
        self.trust.verify_flags |= ssl.VERIFY_X509_STRICT
        self.client = httpx.Client(base_url=self.url, verify=self.trust, trust_env=False, timeout=30)

    def get(self, path="/", authorization=None, headers=(), **options):
        headers = {**dict(headers), **({"Authorization": authorization} if authorization else {})}
        return self.client.get(path, headers=headers, **options)

    def bearer(self, **options):
        return f"Bearer {self.authenticator.issue(self.one.caller, **options)}"

    def close(self):
        self.client.close()
        self._run(self._runner.cleanup())
        self._run(self.authenticator.close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(30)

    async def _start(self):
        await self.authenticator.start()
        self.tls = ServerTls(self.home, self.settings.tls, "127.0.0.1")
        http = web.Server(self._answer, handler_cancellation=True, max_field_size=_HEADER_BYTES)
        self._runner = web.ServerRunner(http, shutdown_timeout=1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=self.tls.context).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"https://127.0.0.1:{self.port}"

    async def _answer(self, request):
        authenticator = self.authenticator
        try:
            if request.method == "OPTIONS":
                return authenticator.preflight(request)
            caller = await authenticator.admit(request, request.query.get("scope"))
            who = {"name": caller.name, "scopes": sorted(caller.scopes), "instance": caller.instance}
            where = {"address": authenticator.address(request), "base": authenticator.base_url(request)}
            response = web.json_response({**who, **where, "body": await request.text()})
        except AifuError as error:
            response = web.json_response(error.record(), status=STATUSES[type(error).__name__])
            for challenge in authenticator.challenges(request, error) if response.status == 401 else ():
                response.headers.add("WWW-Authenticate", challenge)
        response.headers.update(authenticator.cors_headers(request))
        return response


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    """tests/cli/test_user.py covers the hash at its real cost."""
    monkeypatch.setattr(passwords, "_COST", (64, 8, 1))
    monkeypatch.setattr(account_cache, "_POLL_SECONDS", 0.05)


@pytest.fixture
def open_listener(tmp_path):
    with contextlib.ExitStack() as listeners:
        yield lambda settings="", new_loop=uvloop.new_event_loop: listeners.enter_context(
            contextlib.closing(Listener(tmp_path, settings, new_loop))
        )


@pytest.fixture
def listener(open_listener):
    return open_listener()


@pytest.fixture
async def open_site():
    """Starts a loopback site that answers from `pages`, a handler for each path, and records what it is `asked`."""

    async def start(**options):
        async def answer(request):
            site.asked.append((request, await request.read()))
            page = site.pages.get(request.path, lambda _: web.Response(status=404))(request)
            return await page if asyncio.iscoroutine(page) else page

        site = RawTestServer(answer, host="127.0.0.1")
        site.pages, site.asked = {}, []
        await site.start_server(**options)
        sites.push_async_callback(site.close)
        site.address = f"127.0.0.1:{site.port}"
        site.base = f"{site.scheme}://{site.address}"
        return site

    async with contextlib.AsyncExitStack() as sites:
        yield start
