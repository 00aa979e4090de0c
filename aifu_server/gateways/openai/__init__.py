"""Serves workflows as models of the OpenAI API."""

from collections.abc import Mapping

from aifu_server.gateways._on_demand import routes_on_demand
from aifu_server.security.caller import DATA
from aifu_server.service.service import Service
from aifu_server.web.http.routing import Route

_ROUTES = [
    ("GET", "/v1/models", DATA, "models.listing"),
    ("GET", "/v1/models/{name}", DATA, "models.one"),
    ("POST", "/v1/chat/completions", DATA, "chat.complete"),
    ("POST", "/v1/responses", DATA, "responses.respond"),
    ("POST", "/v1/embeddings", DATA, "embeddings.embed"),
    ("POST", "/v1/audio/transcriptions", DATA, "audio.transcribe"),
    ("POST", "/v1/audio/speech", DATA, "audio.speak"),
]


async def mount(service: Service, table: Mapping[str, object]) -> list[Route]:
    return routes_on_demand(__name__, table, _ROUTES)
