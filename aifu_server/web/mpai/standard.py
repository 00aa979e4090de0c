"""Names the standard's eleven operations."""

from aifu_server.web.mpai import control, ports
from aifu_server.web.mpai.lookup import CONTROLLER, INSTANCE

_ROUTES = {(route.method, route.pattern): route for route in (*control.ROUTES, *ports.ROUTES)}

OPERATIONS = {
    "Create": _ROUTES["POST", "/MPAI/{prefix}/Controller"],
    "Discover": _ROUTES["POST", CONTROLLER + "/Workflow"],
    "Upload": _ROUTES["POST", CONTROLLER + "/Upload"],
    "Start": _ROUTES["POST", CONTROLLER + "/AIW/Start"],
    "Pause": _ROUTES["GET", INSTANCE + "/Pause"],
    "Status": _ROUTES["GET", INSTANCE],
    "Resume": _ROUTES["GET", INSTANCE + "/Resume"],
    "Input": _ROUTES["POST", INSTANCE + "/Input/{pid}"],
    "Output": _ROUTES["GET", INSTANCE + "/Output/{pid}"],
    "Stop": _ROUTES["GET", INSTANCE + "/Stop"],
    "Delete": _ROUTES["DELETE", "/MPAI/{prefix}/Controller/{cid}"],
}
