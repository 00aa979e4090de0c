"""Serves the control plane: controllers, discovery, upload and the lifecycle. No port's data passes here."""

from functools import partial
from typing import Any
from urllib.parse import quote

import orjson
from aiohttp import web

from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.lifecycle import Action, timestamp
from aifu_server.security.caller import CONTROL, PUBLISH
from aifu_server.service.controllers import DEFAULT_KEY
from aifu_server.service.idempotency import Keyed, RecordFactory
from aifu_server.service.instances import Mode
from aifu_server.web.http.bodies import Body, idempotency_key, parse_model, read_body, read_model
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext, Route
from aifu_server.web.mpai import compat
from aifu_server.web.mpai.lookup import CONTROLLER, INSTANCE, controller_of

_ENVELOPE_BYTES = 4096


class DiscoverBody(Body):
    """Holds the body of a Discover request."""

    name: str


class UploadBody(Body):
    """Holds the body of an Upload request."""

    name: str
    url: str | None = None
    description: Any = None


class StartBody(Body):
    """Holds the body of a Start request."""

    workflow: str | None = None
    module: str | None = None
    outputs: list[str] | None = None
    durable: bool = True
    mode: Mode | None = None
    revision: int | None = None


async def create_controller(ctx: RequestContext) -> web.Response:
    """Create a controller."""
    if ctx.path["prefix"] != DEFAULT_KEY:
        raise NotFound(f"Controllers are made at /MPAI/{DEFAULT_KEY}/Controller.")
    controller = await ctx.service.controllers.create(ctx.caller.id, compat.heard_client(ctx))
    ctx.audit = {"controller": controller.id}
    return json_response({"id": controller.id, "prefix": controller.prefix}, 201)


async def delete_controller(ctx: RequestContext) -> web.Response:
    """Delete a controller, and stop its instances."""
    controller = controller_of(ctx)
    await ctx.service.controllers.delete(controller)
    return json_response({"id": controller.id})


async def list_controllers(ctx: RequestContext) -> web.Response:
    """List the account's controllers."""
    listed = [
        {"id": each.id, "prefix": each.prefix, "created": timestamp(each.created), "instances": len(each.instances)}
        for each in ctx.service.controllers.of(ctx.caller.id)
    ]
    return json_response({"controllers": listed})


async def list_instances(ctx: RequestContext) -> web.Response:
    """List a controller's instances, with the 100 newest of the stopped ones."""
    return json_response({"instances": await ctx.service.instances.describe_all(controller_of(ctx))})


async def discover(ctx: RequestContext) -> web.Response:
    """Find a workflow, and learn where its description is."""
    controller = controller_of(ctx)
    name = (await read_model(ctx, DiscoverBody)).name
    workflow = await compat.named_workflow(ctx, name)
    url = f"{ctx.auth.base_url(ctx.request)}/aifu/v1/workflows/{quote(workflow.name, safe='')}"
    return json_response({"controller": controller.id, "name": name, "url": url})


async def upload(ctx: RequestContext) -> web.Response:
    """Add a workflow for this account, from a URL or inline."""
    controller, workflows = controller_of(ctx), ctx.service.workflows
    limit = ctx.service.settings.limits.description_bytes + _ENVELOPE_BYTES
    asked = await read_body(ctx, limit, "[limits] description_bytes")
    body = parse_model(asked, UploadBody)
    ctx.audit = {"workflow": body.name}
    if (body.url is None) == (body.description is None):
        raise Malformed("Upload needs either `url`, where the description is, or `description` itself.")

    async def act(make_record: RecordFactory | None) -> bytes:
        if body.url is not None:
            source = await workflows.fetch(body.url)
        else:
            source = body.description.encode() if isinstance(body.description, str) else orjson.dumps(body.description)
        return await workflows.upload(ctx.caller, body.name, source, make_record)

    key = idempotency_key(ctx)
    keyed = key and Keyed(controller.account, controller.id, (controller.id, "Upload", key), [asked])
    uploaded = orjson.loads(await (ctx.service.idempotency.once(keyed, act) if keyed else act(None)))
    ctx.audit["revision"] = uploaded["revision"]
    return json_response({"controller": controller.id, **uploaded})


async def start(ctx: RequestContext) -> web.Response:
    """Start an instance of a workflow."""
    controller, service = controller_of(ctx), ctx.service
    body = await read_model(ctx, StartBody)
    name = compat.started(body.workflow, body.module)
    ctx.audit = {"workflow": name}

    async def act(make_record: RecordFactory | None) -> bytes:
        workflow = await compat.named_workflow(ctx, name, body.revision)
        controller_of(ctx)  # it may have been deleted meanwhile
        mode = body.mode or compat.default_mode(body.module, workflow)
        return await service.instances.start(
            controller, workflow, mode=mode, durable=body.durable, outputs=body.outputs, make_record=make_record
        )

    key = idempotency_key(ctx)
    # Stored records were made without `revision`, and must still match.
    asked = body.model_dump_json(exclude={"revision"} if body.revision is None else None)
    keyed = key and Keyed(controller.account, controller.id, (controller.id, key), [asked])
    answer = await (service.idempotency.once(keyed, act) if keyed else act(None))
    state = orjson.loads(answer)
    ctx.audit |= {"instance": state["id"], "revision": state.get("revision")}
    return json_response(answer)


async def _state(action: Action | None, ctx: RequestContext) -> web.Response:
    return json_response(await ctx.service.instances.apply(controller_of(ctx), ctx.path["wid"], action))


ROUTES = [
    Route("POST", "/MPAI/{prefix}/Controller", CONTROL, create_controller, "create"),
    Route("DELETE", "/MPAI/{prefix}/Controller/{cid}", CONTROL, delete_controller, "delete"),
    Route("GET", "/aifu/v1/controllers", CONTROL, list_controllers),
    Route("GET", CONTROLLER + "/AIW", CONTROL, list_instances),
    Route("POST", CONTROLLER + "/Workflow", CONTROL, discover),
    Route("POST", CONTROLLER + "/Upload", PUBLISH, upload, "upload"),
    Route("POST", CONTROLLER + "/AIW/Start", CONTROL, start, "start"),
    Route("GET", INSTANCE, CONTROL, partial(_state, None)),
    Route("GET", INSTANCE + "/Pause", CONTROL, partial(_state, Action.PAUSE), "pause"),
    Route("GET", INSTANCE + "/Resume", CONTROL, partial(_state, Action.RESUME), "resume"),
    Route("GET", INSTANCE + "/Stop", CONTROL, partial(_state, Action.STOP), "stop"),
]
