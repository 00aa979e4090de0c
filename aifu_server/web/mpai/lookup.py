"""From a request's path to its controller and instance."""

from aifu_server.model.lifecycle import Action, State
from aifu_server.service.controllers import Controller
from aifu_server.service.instances import Running
from aifu_server.web.http.routing import RequestContext

CONTROLLER = "/MPAI/{prefix}/{cid}"
INSTANCE = CONTROLLER + "/AIW/{wid}"


def controller_of(ctx: RequestContext) -> Controller:
    return ctx.service.controllers.find(ctx.caller.id, ctx.path["cid"], ctx.path["prefix"])


async def running_of(ctx: RequestContext, action: Action) -> Running:
    """Raises `Conflict` for a stopped instance."""
    controller = controller_of(ctx)
    running = controller.instances.get(ctx.path["wid"])
    if running is None:
        row = await ctx.service.instances.stopped(controller, ctx.path["wid"])
        raise row.status._replace(state=State.STOPPED).refusal(action)
    return running
