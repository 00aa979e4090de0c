"""Makes the OpenAPI 3.1 document from the route table and the reference."""

import inspect
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any

from aifu_server.model.codec import JSON
from aifu_server.model.graph import Graph
from aifu_server.web.http.bodies import Body
from aifu_server.web.http.routing import OPEN, SIGNED_IN, Route
from aifu_server.web.operations.reference import ERRORS, HEADERS, OPERATIONS, PARAMETERS, Content, Operation, Response
from aifu_server.web.operations.schemas import SCHEMAS, Schema, for_generators, named
from aifu_server.web.operations.workflow_paths import add_workflow_paths

_SIGN_IN_ERRORS = (401, 403, 429, 500, 503)
_BODY_ERRORS = (400, 408, 413, 415)
_ERROR_HEADERS = {
    401: ["WWW-Authenticate"],
    404: ["AIFU-Reason"],
    429: ["Retry-After"],
    503: ["Retry-After"],
    507: ["Retry-After"],
}


def document(routes: Iterable[Route], schemes: Sequence[str], graphs: Sequence[Graph] = ()) -> dict[str, Any]:
    """Returns the OpenAPI document, for the sign-in schemes that are enabled and with a path for each workflow."""
    by_key = {(route.method, route.pattern): route for route in routes}
    paths: dict[str, dict[str, Any]] = {}
    models: dict[str, Schema] = {}
    for key, operation in OPERATIONS.items():
        route = by_key[key]
        path = operation.path or route.pattern
        paths.setdefault(path, {})[route.method.lower()] = _operation(route, path, operation, schemes, models)
    problem = {"application/problem+json": named("Problem")}
    made = {
        "openapi": "3.1.0",
        "info": {
            "title": "aifu",
            "version": version("aifu"),
            "description": "Runs AI workflows: by the MPAI-AIF remote controller API, or in one request.",
        },
        "tags": [{"name": tag} for tag in dict.fromkeys(operation.tag for operation in OPERATIONS.values())],
        "paths": paths,
        "components": {
            "schemas": SCHEMAS | models,
            "parameters": {name: {"name": name, **parameter} for name, parameter in PARAMETERS.items()},
            "headers": {name: {"schema": schema} for name, schema in HEADERS.items()},
            "responses": {
                f"Error{status}": _response(Response(meaning, problem, _ERROR_HEADERS.get(status, ())))
                for status, meaning in ERRORS.items()
            },
            "securitySchemes": {scheme: {"type": "http", "scheme": scheme} for scheme in schemes},
        },
    }
    add_workflow_paths(made, graphs)
    return made


def _operation(
    route: Route, path: str, operation: Operation, schemes: Sequence[str], models: dict[str, Schema]
) -> dict[str, Any]:
    variables = re.findall(r"{(\w+)}", path)
    errors = {
        *operation.errors,
        *(() if route.scope == OPEN else _SIGN_IN_ERRORS),
        *(_BODY_ERRORS if operation.body else ()),
        *([404] if variables else []),
    }
    scopes = [] if route.scope in (OPEN, SIGNED_IN) else [route.scope]
    notes = [operation.notes, *(f"Needs the scope `{scope}`." for scope in scopes)]
    described = {
        "operationId": operation.id,
        "tags": [operation.tag],
        "summary": operation.summary or (inspect.getdoc(route.handler) or "").partition("\n")[0],
        "description": " ".join(filter(None, notes)),
        "parameters": [_component("parameters", name) for name in (*variables, *operation.parameters)],
        "requestBody": operation.body and _request_body(operation.body, models),
        "responses": {str(status): _response(response) for status, response in operation.responses.items()}
        | {str(status): _component("responses", f"Error{status}") for status in sorted(errors)},
    }
    security = [] if route.scope == OPEN else [{scheme: scopes} for scheme in schemes]
    return {key: value for key, value in described.items() if value} | {"security": security}


def _request_body(body: type[Body] | Content, models: dict[str, Schema]) -> dict[str, Any]:
    if not isinstance(body, type):
        # Among several types, openapi-python-client writes broken code for a required body and for an empty schema.
        content = {media: {"schema": schema} if schema else {} for media, schema in body.items()}
        return {"required": len(body) == 1, "content": content}
    schema = body.model_json_schema(ref_template="#/components/schemas/{model}")
    found = schema.pop("$defs", {}) | {body.__name__: schema}
    models.update({name: for_generators(each, {}) for name, each in found.items()})
    return {"required": "required" in schema, "content": _content({JSON: named(body.__name__)})}


def _response(response: Response) -> dict[str, Any]:
    headers = {name: _component("headers", name) for name in ("X-Request-Id", *response.headers)}
    content = {"content": _content(response.content)} if response.content else {}
    return {"description": response.meaning, "headers": headers, **content}


def _content(content: Content) -> dict[str, Any]:
    return {media: {"schema": schema} for media, schema in content.items()}


def _component(kind: str, name: str) -> dict[str, str]:
    return {"$ref": f"#/components/{kind}/{name}"}
