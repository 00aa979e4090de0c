"""Lists an account's workflows as models, and finds the one that a request names."""

from typing import Any

from aiohttp import web

from aifu_server.gateways._fields import Inputs, required
from aifu_server.model.errors import Malformed, NotFound
from aifu_server.model.names import quote
from aifu_server.model.ports import require_inputs
from aifu_server.service.workflows.version import Workflow
from aifu_server.web.http.responses import json_response
from aifu_server.web.http.routing import RequestContext


async def model_of(ctx: RequestContext, fields: dict[str, Any]) -> Workflow:
    """Returns the workflow, and takes its name out of the fields, since that is no value for an input `model`."""
    name = required(fields, "model", str)
    del fields["model"]
    try:
        return await ctx.service.workflows.get(ctx.caller, name)
    except NotFound as error:
        raise NotFound(error.detail, param="model", code="model_not_found") from None


def unfit(workflow: Workflow, lacking: str) -> Malformed:
    """Returns the error for a workflow that cannot serve this route."""
    return Malformed(f"The workflow {quote(workflow.name)} cannot serve this route: it has {lacking}.", param="model")


def main_input(workflow: Workflow, inputs: Inputs, field: str, kind: str = "text") -> int:
    """Returns the input for a field that the answer depends on: the one of its name, or else the one that is left."""
    named = inputs.find(field)
    if named is None and (named := inputs.main(field, kind=kind)) is None:
        raise unfit(workflow, f"no required input left for {quote(field)}")
    others = [value if index != named else True for index, value in enumerate(inputs.values)]
    require_inputs(inputs.ports, others)
    return named


def _described(ctx: RequestContext, workflow: Workflow) -> dict[str, Any]:
    owner = ctx.caller.name if workflow.uploaded else "aifu"
    return {"id": workflow.name, "object": "model", "created": 0, "owned_by": owner}


async def listing(ctx: RequestContext) -> web.Response:
    found = await ctx.service.workflows.search(ctx.caller, "")
    return json_response({"object": "list", "data": [_described(ctx, each) for each in found.workflows]})


async def one(ctx: RequestContext) -> web.Response:
    return json_response(_described(ctx, await model_of(ctx, {"model": ctx.path["name"]})))
