"""From a request's path to its controller and instance."""

from aifu_server.model.lifecycle import Action, State
from aifu_server.service.controllers import Controller
from aifu_server.service.instances import Running
from aifu_server.web.http.routing import Ask

CONTROLLER = "/MPAI/{prefix}/{cid}"
INSTANCE = CONTROLLER + "/AIW/{wid}"


def controller_of(ask: Ask) -> Controller:
    return ask.service.controllers.find(ask.caller.id, ask.path["cid"], ask.path["prefix"])


async def running_of(ask: Ask, action: Action) -> Running:
    """Raises `Conflict` for a stopped instance."""
    controller = controller_of(ask)
    running = controller.instances.get(ask.path["wid"])
    if running is None:
        row = await ask.service.instances.stopped(controller, ask.path["wid"])
        raise row.status._replace(state=State.STOPPED).refusal(action)
    return running
