"""Serves the web console's static files. They call the public API, and hold no account's data."""

from functools import cache
from pathlib import Path

from aiohttp import hdrs, web

from aifu_server.model.errors import NotFound
from aifu_server.model.names import quote
from aifu_server.web.http.routing import OPEN, RequestContext, Route

_STATIC = Path(__file__).parent / "static"
_MEDIA = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "connect-src 'self'",
    "img-src 'self' blob: data:",
    "media-src blob:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@cache
def _files() -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in _STATIC.iterdir() if path.is_file()}


def _response(body: bytes, media: str) -> web.Response:
    return web.Response(body=body, headers={hdrs.CONTENT_TYPE: f"{media}; charset=utf-8", **_HEADERS})


async def page(ctx: RequestContext) -> web.Response:
    """Serves the page. Its links are relative, to work behind a proxy, so they depend on the path's final slash."""
    html = _files()["index.html"]
    if ctx.request.path.endswith("/"):
        html = html.replace(b'="console/', b'="')
    return _response(html, "text/html")


async def asset(ctx: RequestContext) -> web.Response:
    name = ctx.path["file"]
    media = _MEDIA.get(Path(name).suffix)
    if media is None or name not in _files():
        raise NotFound(f"The console has no file {quote(name)}. Its page is /console.")
    return _response(_files()[name], media)


ROUTES = [
    Route(method, pattern, OPEN, handler, stateless=True)
    for pattern, handler in (("/console", page), ("/console/", page), ("/console/{file}", asset))
    for method in ("GET", "HEAD")
]
