"""Lists Ocean's routes, and serves the root document that names them."""

from collections import defaultdict
from importlib.metadata import version
from typing import Any

from aifu_server.gateways.ocean.calls import SERVICES, Call, Endpoint, other_methods, serving
from aifu_server.gateways.ocean.crypto import checksummed
from aifu_server.gateways.ocean.provider import Provider
from aifu_server.gateways.ocean.routes import access, compute, jobs, keys
from aifu_server.web.http.routing import ANY, OPEN, Route

ENDPOINTS: dict[str, tuple[str, str, Endpoint]] = {
    "nonce": ("GET POST", "nonce", keys.nonce),
    "encrypt": ("POST GET", "encrypt", keys.encrypt),
    "decrypt": ("POST", "decrypt", keys.decrypt),
    "fileinfo": ("POST", "fileinfo", access.fileinfo),
    "initialize": ("GET", "initialize", access.initialize),
    "download": ("GET", "download", access.download),
    "computeEnvironments": ("GET", "computeEnvironments", compute.environments),
    "initializeCompute": ("POST", "initializeCompute", compute.initialize),
    "computeStart": ("POST", "compute", compute.start),
    "computeStatus": ("GET", "compute", jobs.status),
    "computeStop": ("PUT", "compute", jobs.stop),
    "computeDelete": ("DELETE", "compute", jobs.delete),
    "computeResult": ("GET", "computeResult", jobs.result),
    "validateContainer": ("POST", "validateContainer", compute.validate_container),
    "create_auth_token": ("GET", "createAuthToken", keys.create_token),
    "delete_auth_token": ("DELETE", "deleteAuthToken", keys.delete_token),
}
"""Maps each name in the root document to its methods, path and endpoint. The document lists the first method."""


def routes(provider: Provider) -> list[Route]:
    document = {
        "software": "aifu",
        "version": version("aifu"),
        "providerAddresses": {str(chain): checksummed(provider.key.address) for chain in provider.chains},
        "chainIds": list(provider.chains),
        "serviceEndpoints": {
            name: [methods.split()[0], f"{SERVICES}/{word}"] for name, (methods, word, _) in ENDPOINTS.items()
        },
    }

    async def root(call: Call) -> Any:
        return document

    served = [Route("GET", "/", OPEN, serving(provider, root, raw=True))]
    for methods, word, endpoint in ENDPOINTS.values():
        handler = serving(provider, endpoint, raw=endpoint is keys.encrypt)
        served += [Route(method, f"{SERVICES}/{word}", OPEN, handler) for method in methods.split()]
    allowed = defaultdict(list)
    for route in served:
        allowed[route.pattern].append(route.method)
    return [*served, *(Route(ANY, path, OPEN, other_methods(methods)) for path, methods in allowed.items())]
