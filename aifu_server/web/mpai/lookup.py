"""Finds the controller and the instance that a request's path names."""

from collections.abc import Awaitable

from aifu_server.model.lifecycle import Action
from aifu_server.service.controllers import Controller
from aifu_server.service.running import RunningInstance
from aifu_server.web.http.routing import RequestContext
from aifu_server.web.mpai import compat

CONTROLLER = "/MPAI/{prefix}/{cid}"
INSTANCE = CONTROLLER + "/AIW/{wid}"


def controller_of(ctx: RequestContext) -> Controller:
    compat.heard_client(ctx)
    return ctx.service.controllers.find(ctx.caller.id, ctx.path["cid"], ctx.path["prefix"])


def running_of(ctx: RequestContext, action: Action) -> Awaitable[RunningInstance]:
    """Finds the instance for an action. Raises `Conflict` for one that is stopped."""
    return ctx.service.instances.running(controller_of(ctx), ctx.path["wid"], action)
