"""Serves other platforms' protocols, by translating each into calls of the service layer.

A gateway is a module or package here with `async def mount(service, table) -> list[Route]`. It is imported only when
`[gateways.NAME]` is in the settings, or if it is one of `_ON_BY_DEFAULT`. Names that begin with `_` are helpers.
"""

import importlib
import pkgutil

from aifu_server.gateways._wiring import wrong_setting
from aifu_server.model.names import fold, suggest
from aifu_server.service.service import Service
from aifu_server.web.http.routing import Route

_ON_BY_DEFAULT = {"inference", "mcp", "openai"}
"""These use aifu's own accounts, so they open nothing that `/run` does not."""


async def mount_gateways(service: Service) -> list[Route]:
    """Returns the routes of the gateways in the settings. Raises `Misconfigured`, naming the key at fault."""
    routes: list[Route] = []
    known = {fold(each.name): each.name for each in pkgutil.iter_modules(__path__) if each.name[0] != "_"}
    tables = dict(service.settings.gateways)
    for name in sorted(_ON_BY_DEFAULT - set(map(fold, tables))):
        tables[name] = {}
    for name, table in tables.items():
        key = f"gateways.{name}"
        if fold(name) not in known:
            raise wrong_setting(key, f"There is no such gateway. {suggest(name, known.values())}")
        try:
            gateway = importlib.import_module(f"{__name__}.{known[fold(name)]}")
        except ModuleNotFoundError as error:
            hint = f'Install aifu with its extra: pip install ".[{known[fold(name)]}]".'
            raise wrong_setting(key, f"It needs the Python module {error.name!r}. {hint}") from None
        routes += await gateway.mount(service, table)
    return routes
