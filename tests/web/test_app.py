"""The handler of all requests, without a network."""

import asyncio

from aiohttp.test_utils import make_mocked_request

from aifu_server.home import Home
from aifu_server.model.errors import DiskFull
from aifu_server.service.service import open_service
from aifu_server.settings import Settings
from aifu_server.web.app import App
from aifu_server.web.http.auth import Authenticator
from aifu_server.web.http.routing import OPEN, Route


async def test_an_error_that_two_requests_share_does_not_end_the_one_that_is_cleaning_up(tmp_path):
    shared, cleaning = DiskFull("One commit failed for both."), asyncio.Event()

    async def fail(ctx):
        if ctx.path["who"] == "quick":
            await cleaning.wait()
        try:
            raise shared
        finally:
            if ctx.path["who"] == "slow":
                cleaning.set()
                await asyncio.wait([quick])

    async with open_service(Home(tmp_path), Settings()) as service:
        auth = Authenticator(service.settings, service.home, print, None)
        app = App(service, auth, None, [Route("GET", "/{who}", OPEN, fail)])
        quick = asyncio.create_task(app(make_mocked_request("GET", "/quick")))
        assert (await app(make_mocked_request("GET", "/slow"))).status == (await quick).status == 507
