"""Mounts a protocol that is on by default, without importing its code before its first request."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

from aifu_server.gateways._wiring import wrong_setting
from aifu_server.web.http.routing import Route


def routes_on_demand(
    package: str, table: Mapping[str, object], entries: Iterable[tuple[str, str, str, str]]
) -> list[Route]:
    """Returns a route for each method, pattern, scope and `module.function` of the package, unless it is turned off.

    The package's `errors.response` writes their errors.
    """
    # Checked by hand, since building a pydantic model would slow every start.
    enabled = {"true": True, "false": False}.get(str(table.get("enabled", True)).lower())
    if enabled is None or table.keys() - {"enabled"}:
        key = f"gateways.{package.rpartition('.')[2]}"
        raise wrong_setting(key, "Its only setting is `enabled`, which is true or false.")
    form = _imported_late(f"{package}.errors.response")
    return [
        Route(method, pattern, scope, _imported_late(f"{package}.{name}"), stateless=True, error_form=form, yields=True)
        for method, pattern, scope, name in (entries if enabled else ())
    ]


def _imported_late(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    function = cache(lambda: getattr(importlib.import_module(module), name))
    return lambda *arguments: function()(*arguments)
