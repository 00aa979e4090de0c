"""Serves an AI marketplace's provider API: call, result, stats, a callback, and files through presigned links."""

from collections.abc import Mapping

from aifu_server.gateways.marketplace.routes import Routes
from aifu_server.gateways.marketplace.settings import GATEWAY, KEY, MarketplaceSettings
from aifu_server.gateways.marketplace.tasks import Tasks
from aifu_server.service.service import Service
from aifu_server.settings import read_section
from aifu_server.web.http.routing import Route


async def mount(service: Service, table: Mapping[str, object]) -> list[Route]:
    config = read_section(MarketplaceSettings, table, KEY)
    tasks = Tasks(service, config)
    service.jobs.attach(GATEWAY, tasks)
    return Routes(config, tasks).all()
