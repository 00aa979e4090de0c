"""Serves workflows as models of the Open Inference Protocol, with Triton's binary tensors and its generate routes."""

from collections.abc import Mapping

from aifu_server.gateways._on_demand import routes_on_demand
from aifu_server.security.caller import DATA
from aifu_server.service.service import Service
from aifu_server.web.http.routing import OPEN, Route

_OF_A_MODEL = [
    ("GET", "", "metadata.model"),
    ("GET", "/ready", "metadata.model_ready"),
    ("POST", "/infer", "infer.infer"),
    ("POST", "/generate", "generate.generate"),
    ("POST", "/generate_stream", "generate.generate_stream"),
]
_ROUTES = [
    ("GET", "/v2/health/live", OPEN, "metadata.live"),
    ("GET", "/v2/health/ready", OPEN, "metadata.ready"),
    ("GET", "/v2", DATA, "metadata.server"),
    *(
        (method, model + tail, DATA, handler)
        for model in ("/v2/models/{name}", "/v2/models/{name}/versions/{version}")
        for method, tail, handler in _OF_A_MODEL
    ),
]


async def mount(service: Service, table: Mapping[str, object]) -> list[Route]:
    return routes_on_demand(__name__, table, _ROUTES)
