"""Serves Ocean Protocol's Provider API: sells downloads, and runs workflows on data that the buyer never sees."""

from collections.abc import Mapping

from aifu_server.gateways.ocean.compute_jobs import GATEWAY
from aifu_server.gateways.ocean.provider import Provider
from aifu_server.gateways.ocean.routes import routes as routes_of
from aifu_server.gateways.ocean.settings import OceanSettings
from aifu_server.service.service import Service
from aifu_server.settings import read_section
from aifu_server.web.http.routing import Route


async def mount(service: Service, table: Mapping[str, object]) -> list[Route]:
    provider = Provider(service, read_section(OceanSettings, table, f"gateways.{GATEWAY}"))
    service.jobs.attach(GATEWAY, provider.jobs)
    return routes_of(provider)
