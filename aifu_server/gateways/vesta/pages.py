"""Builds the pages that describe a service to people and to the CANARIE registry."""

from collections.abc import Mapping
from html import escape
from typing import Any

from aiohttp import hdrs, web

from aifu_server.gateways._access import is_url
from aifu_server.gateways.vesta.annotators import Annotator

API_VERSION = "1.7.0"


def _html(text: str, status: int) -> web.Response:
    body = text.encode("utf-8", "replace")
    headers = {"Content-Security-Policy": "default-src 'none'", "X-Content-Type-Options": "nosniff"}
    return web.Response(status=status, body=body, content_type="text/html", charset="utf-8", headers=headers)


def listing(title: str, fields: Mapping[str, Any], status: int = 200) -> web.Response:
    """Returns an HTML page that lists keys and values."""
    rows = "".join(
        f"<dt>{escape(key)}</dt><dd>{escape(', '.join(value) if isinstance(value, list) else str(value))}</dd>\n"
        for key, value in fields.items()
    )
    head = f'<!doctype html>\n<html lang="en">\n<title>{escape(title)}</title>\n'
    return _html(f"{head}<h1>{escape(title)}</h1>\n<dl>\n{rows}</dl>\n</html>\n", status)


def _facts(annotator: Annotator) -> dict[str, Any]:
    info = annotator.settings.info
    return info.model_dump() | {"name": annotator.name if info.name is None else info.name}


def info(annotator: Annotator) -> dict[str, Any]:
    tags = [tag.strip() for tag in annotator.settings.info.tags.split(",") if tag.strip()]
    return _facts(annotator) | {"tags": tags, "version": f"{API_VERSION}_{annotator.settings.version}"}


def entry(annotator: Annotator, prefix_url: str) -> dict[str, Any]:
    """Returns a service's entry in the list of all services."""
    name, settings = annotator.name, annotator.settings
    return {
        **_facts(annotator),
        **settings.pages.model_dump(),
        "doc": settings.pages.doc or f"{prefix_url}/{name}/doc",
        "version": settings.version,
        "route_keyword": name,
        "celery_task_name": name,
        "celery_queue_name": f"{name}_{settings.version}",
    }


def page(annotator: Annotator, name: str) -> web.Response:
    value: str = getattr(annotator.settings.pages, name)
    if not value:
        facts = info(annotator)
        return listing(f"{facts['name']}: {name}", facts)
    if is_url(value):
        return web.Response(status=302, headers={hdrs.LOCATION: value})
    text, _, status = value.rpartition(",")
    return _html(escape(text), int(status))
