"""Serves VESTA's REST interface to annotation services: submit, poll, cancel, and the CANARIE registry's pages."""

from collections.abc import Mapping
from contextlib import suppress

from aifu_server.gateways._access import check_anonymous
from aifu_server.gateways._wiring import wrong_setting
from aifu_server.gateways.vesta.annotators import Annotator
from aifu_server.gateways.vesta.routes import Routes
from aifu_server.gateways.vesta.settings import GATEWAY, KEY, VestaSettings
from aifu_server.gateways.vesta.tasks import Tasks
from aifu_server.model.errors import Unavailable
from aifu_server.service.service import Service
from aifu_server.settings import Settings, read_section
from aifu_server.web.http.routing import ANY, OPEN, Route


async def mount(service: Service, table: Mapping[str, object]) -> list[Route]:
    config = read_section(VestaSettings, table, KEY)
    _check_callers(service.settings, config)
    annotators = {name: Annotator(service, config, name) for name in config.services}
    tasks = Tasks(service)
    service.jobs.attach(GATEWAY, tasks)
    with suppress(Unavailable):  # a full disk must not keep clients from reading their results
        for name in annotators:
            await tasks.stats(name)
    answer = Routes(config, annotators, tasks).answer
    own = {"", *annotators}
    return [Route(ANY, config.prefix + "/{rest...}", OPEN, answer, claims=lambda rest: rest.partition("/")[0] in own)]


def _check_callers(settings: Settings, config: VestaSettings) -> None:
    tokens = config.tokens
    if config.anonymous:
        check_anonymous(settings, f"{KEY}.anonymous")
    elif not tokens:
        raise wrong_setting(f"{KEY}.tokens", 'It is required, as { NAME = "TOKEN" }, unless `anonymous` is true.')
    if len(set(tokens.values())) < len(tokens) or not all(name.isprintable() for name in tokens):
        raise wrong_setting(f"{KEY}.tokens", "Each caller needs a printable name and a token of its own.")
