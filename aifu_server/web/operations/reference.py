"""Lists each route's requests and responses for OpenAPI. Scopes, paths and most summaries come from the routes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from aifu_server.model.codec import JSON, PORT_DATA
from aifu_server.web.api.jobs import JOBS, Submission
from aifu_server.web.api.sessions import SESSIONS
from aifu_server.web.api.tokens import InstanceTokenBody, TokenBody
from aifu_server.web.http.bodies import Body
from aifu_server.web.http.events import EVENT_STREAM
from aifu_server.web.mpai.control import DiscoverBody, StartBody, UploadBody
from aifu_server.web.mpai.lookup import CONTROLLER, INSTANCE
from aifu_server.web.mpai.ports import MOST_WAIT_SECONDS
from aifu_server.web.operations.schemas import (
    ANY,
    BYTES,
    COUNT,
    JOB_STATE,
    SECONDS,
    TEXT,
    TIME,
    Schema,
    array_of,
    by_name,
    described,
    named,
    one_of,
    record,
)

Content = Mapping[str, Schema]
"""Maps media types to their schemas."""


@dataclass(frozen=True)
class Response:
    """Describes one response of an operation."""

    meaning: str
    content: Content = field(default_factory=dict)
    headers: Sequence[str] = ()


@dataclass(frozen=True)
class Operation:
    """Describes one route for the OpenAPI document."""

    id: str
    tag: str
    responses: Mapping[int, Response]
    body: type[Body] | Content | None = None
    parameters: Sequence[str] = ()
    errors: Sequence[int] = ()
    """Lists the error statuses besides those that follow from having a scope, a body or a variable in the path."""
    summary: str | None = None
    """Replaces the handler's docstring, where routes share a handler."""
    notes: str | None = None
    path: str | None = None
    """Replaces the route's pattern, where only one value of a variable works."""


def _parameter(place: str, schema: Schema, description: str) -> dict[str, Any]:
    return {"in": place, "required": place == "path", "schema": schema, "description": description}


_WORD = TEXT | {"minLength": 1}

PARAMETERS = {
    "prefix": _parameter(
        "path", _WORD | {"examples": ["AIFU"]}, "`AIFU`, or the last word of the controller's `prefix`."
    ),
    "cid": _parameter("path", _WORD, "A controller's id."),
    "wid": _parameter("path", _WORD, "An instance's id."),
    "pid": _parameter("path", _WORD, "A port's name. Case, `_` and `-` don't matter."),
    "workflow": _parameter("path", _WORD, "The name of a workflow or module, or an upload's id."),
    "port": _parameter("path", _WORD, "An output's name."),
    "revision": _parameter("path", COUNT | {"minimum": 1}, "A revision's number."),
    "trace": _parameter("query", {"type": "boolean"}, "Answer in the envelope, with what each module did."),
    "strict": _parameter("query", {"type": "boolean"}, "Leave out the keys that MPAI's schema forbids."),
    "job": _parameter("path", _WORD, "A job's id."),
    "state": _parameter("query", JOB_STATE, "Only the jobs in this state."),
    "key": _parameter("path", _WORD, "A session's key."),
    "label": _parameter("query", TEXT, "Only the jobs with this label."),
    "workflow-filter": _parameter("query", TEXT, "Only the jobs of this workflow.") | {"name": "workflow"},
    "AIFU-Session": _parameter("header", _WORD | {"maxLength": 255}, "Run in the account's session with this key."),
    "limit": _parameter("query", COUNT | {"minimum": 1}, "Entries on a page: 100 by default, and 1,000 at most."),
    "cursor": _parameter("query", TEXT, "The last page's `next`."),
    "q": _parameter("query", TEXT, "Words that must all be in the name, the description or the ports."),
    "wait": _parameter("query", SECONDS, f"Seconds to wait. More than {MOST_WAIT_SECONDS} counts as that."),
    "after": _parameter("query", COUNT, "Get the first item past this sequence number, and drop only those up to it."),
    "Last-Event-ID": _parameter("header", TEXT | {"pattern": "^[0-9]{1,18}$"}, "Where server-sent events resume."),
    "Idempotency-Key": _parameter(
        "header", _WORD | {"maxLength": 255}, "A repeat with this key within a day gets the first one's answer."
    ),
}

HEADERS = {
    "X-Request-Id": described(TEXT, "The id under which this request is in the server's logs."),
    "AIFU-Sequence": described(COUNT, "The item's number on its port, from 1."),
    "AIFU-Exchange": described(COUNT, "The number of the exchange that made the item, from 1."),
    "AIFU-Reason": described(one_of("done", "timeout"), "Why there is no message."),
    "Location": described(TEXT, "The job's path."),
    "Retry-After": described(COUNT, "Seconds to wait before asking again."),
    "WWW-Authenticate": described(TEXT, "One for each scheme that is on."),
}

ERRORS = {
    400: "The request, or a value in it, cannot be read.",
    401: "The credentials are missing, wrong or expired.",
    403: "The credentials lack the scope, or a page of another site sent the request.",
    404: "This account has no such thing; or a read without `wait` got no message (see `AIFU-Reason`).",
    406: "The value has no encoding that `Accept` allows.",
    408: "The body stopped arriving.",
    409: "The present state does not allow it.",
    410: "That item has been read, or that result has expired.",
    413: "The body or the result is over its limit.",
    415: "The body's media type, charset or encoding does not suit.",
    422: "It was understood and refused, by a module or by the server.",
    429: "A limit is reached, or this address has sent too many wrong passwords.",
    500: "A module failed, which `module` then names, or the server did.",
    502: "The URL could not be fetched.",
    503: "The server is shutting down, or cannot reach its state, its workers or the OIDC issuer.",
    504: "A module ran past its timeout.",
    507: "The server's disk is full. Nothing was accepted.",
}


def _gives(meaning: str, schema: Schema, status: int = 200) -> dict[int, Response]:
    return {status: Response(meaning, {JSON: schema})}


_IDEMPOTENT = ["Idempotency-Key"]
_ITEM = ["AIFU-Sequence", "AIFU-Exchange"]
_STATUS = _gives("The instance as it now is.", named("Instance"))
_TOKEN = _gives("A bearer token.", named("Token"))
_BARE = {PORT_DATA: BYTES, "text/plain": TEXT, "application/octet-stream": BYTES}
_BARE_ANSWER = {**_BARE, "*/*": described(BYTES, "Bytes under their port's media type.")}
_EXCHANGE = {
    JSON: named("Inputs"),
    "multipart/form-data": described(by_name(BYTES), "One part for each port."),
    **_BARE,
}
_EXCHANGE_NOTES = "Any body but JSON and multipart is the value of the only required input."
_RESULT = {
    200: Response(
        "The outputs. After a bare input, a workflow's only output comes bare too.",
        {JSON: {"anyOf": [named("Outputs"), described(ANY, "A bare value.")]}, EVENT_STREAM: TEXT, **_BARE_ANSWER},
    ),
    204: Response("The only output, which would have come bare, was skipped.", headers=["AIFU-Reason"]),
}
_HEALTH = {200: "`ok`, or `degraded` if some module cannot run.", 503: "`failing` or `stopping`."}
_READY = {200: "Every `warm` function has finished.", 503: "`loading`, `failing` or `stopping`."}

OPERATIONS: dict[tuple[str, str], Operation] = {
    ("POST", "/aifu/v1/run/{workflow}"): Operation(
        "run",
        "Exchanges",
        _RESULT,
        _EXCHANGE,
        ["AIFU-Session", "trace", *_IDEMPOTENT],
        [406, 409, 422, 504, 507],
        notes=_EXCHANGE_NOTES,
    ),
    ("POST", INSTANCE + "/Exchange"): Operation(
        "exchange",
        "Exchanges",
        _RESULT,
        _EXCHANGE,
        ["trace", *_IDEMPOTENT],
        [406, 409, 422, 504, 507],
        notes=_EXCHANGE_NOTES,
    ),
    ("POST", INSTANCE + "/Input"): Operation(
        "queueExchange",
        "Exchanges",
        _gives("It is on disk, under this number.", record({"exchange": COUNT})),
        _EXCHANGE,
        _IDEMPOTENT,
        [409, 422, 507],
        notes=_EXCHANGE_NOTES,
    ),
    ("GET", INSTANCE + "/Stream"): Operation(
        "stream",
        "Exchanges",
        {101: Response("The WebSocket is open.")},
        errors=[400, 409],
        notes='Send `{"inputs": {…}}`. Each message comes back as `{"exchange", "port", "value"}`, and then '
        '`{"exchange", "done": true}` or `{"exchange", "error"}`.',
    ),
    ("POST", INSTANCE + "/Input/{pid}"): Operation(
        "send", "Ports", _gives("It is on disk.", record({})), {JSON: ANY, **_BARE}, _IDEMPOTENT, [409, 422, 507]
    ),
    ("GET", INSTANCE + "/Output/{pid}"): Operation(
        "receive",
        "Ports",
        {
            200: Response(
                "A message, in the encoding that `Accept` asks for.",
                {JSON: ANY, EVENT_STREAM: TEXT, **_BARE_ANSWER},
                _ITEM,
            ),
            204: Response(
                "With `wait`: no message came, or this exchange has no more.", headers=[*_ITEM, "AIFU-Reason"]
            ),
        },
        parameters=["wait", "after", "Last-Event-ID"],
        errors=[400, 406, 409, 410, 422, 504],
        notes="An error that an exchange put on the port is an item too: it has `AIFU-Sequence`.",
    ),
    ("POST", "/MPAI/{prefix}/Controller"): Operation(
        "createController",
        "Controllers",
        _gives("The new controller.", named("Controller"), 201),
        errors=[507],
        path="/MPAI/AIFU/Controller",
    ),
    ("DELETE", "/MPAI/{prefix}/Controller/{cid}"): Operation(
        "deleteController", "Controllers", _gives("It is gone.", record({"id": TEXT})), errors=[507]
    ),
    ("GET", "/aifu/v1/controllers"): Operation(
        "listControllers",
        "Controllers",
        _gives("Oldest first.", record({"controllers": array_of(named("Controller"))})),
    ),
    ("POST", CONTROLLER + "/AIW/Start"): Operation(
        "start",
        "Instances",
        _STATUS,
        StartBody,
        _IDEMPOTENT,
        [409, 422, 507],
        notes="`workflow` or `module` must name one.",
    ),
    ("GET", CONTROLLER + "/AIW"): Operation(
        "listInstances", "Instances", _gives("Stopped ones last.", record({"instances": array_of(named("Instance"))}))
    ),
    ("GET", INSTANCE): Operation("status", "Instances", _STATUS, summary="Get an instance's state, queues and usage."),
    ("GET", INSTANCE + "/Pause"): Operation(
        "pause", "Instances", _STATUS, errors=[409, 507], summary="Let running calls finish, and start no more."
    ),
    ("GET", INSTANCE + "/Resume"): Operation(
        "resume", "Instances", _STATUS, errors=[409, 507], summary="Let a paused instance go on."
    ),
    ("GET", INSTANCE + "/Stop"): Operation(
        "stop", "Instances", _STATUS, errors=[507], summary="Cancel an instance's work and drop its data, for good."
    ),
    ("POST", CONTROLLER + "/Workflow"): Operation(
        "discover",
        "Workflows",
        _gives("`url` needs the same credentials.", record({"controller": TEXT, "name": TEXT, "url": TEXT})),
        DiscoverBody,
        errors=[422],
    ),
    ("POST", CONTROLLER + "/Upload"): Operation(
        "upload",
        "Workflows",
        _gives("It can be started by `name` or `id`.", named("Uploaded")),
        UploadBody,
        _IDEMPOTENT,
        errors=[422, 502, 507],
        notes="Give either `url` or `description`, which is an object, or the text of a JSON or TOML file.",
    ),
    ("GET", "/aifu/v1/workflows"): Operation(
        "listWorkflows",
        "Workflows",
        _gives(
            "Sorted by name.",
            record(
                {
                    "workflows": array_of(named("Workflow")),
                    "broken": array_of(record({"name": TEXT, "faults": array_of(TEXT)})),
                }
            ),
        ),
        parameters=["q"],
    ),
    ("GET", "/aifu/v1/workflows/{workflow}"): Operation(
        "describeWorkflow", "Workflows", _gives("The description.", named("Description")), None, ["strict"], [400, 422]
    ),
    ("GET", "/aifu/v1/workflows/{workflow}/graph"): Operation(
        "drawWorkflow", "Workflows", {200: Response("The picture.", {"image/svg+xml": TEXT})}, errors=[422]
    ),
    ("DELETE", "/aifu/v1/workflows/{workflow}"): Operation(
        "removeUpload", "Workflows", _gives("It is gone.", record({"warnings": array_of(TEXT)})), errors=[507]
    ),
    ("GET", "/aifu/v1/workflows/{workflow}/revisions"): Operation(
        "listRevisions",
        "Workflows",
        _gives("Newest first.", record({"revisions": array_of(record({"revision": COUNT, "created": TIME}))})),
    ),
    ("POST", "/aifu/v1/workflows/{workflow}/revisions/{revision}/restore"): Operation(
        "restoreRevision",
        "Workflows",
        _gives("The new revision.", named("Uploaded")),
        None,
        _IDEMPOTENT,
        [400, 422, 507],
    ),
    ("GET", INSTANCE + "/Description"): Operation(
        "describeInstance", "Instances", _gives("The description.", named("Description")), None, ["strict"], [400, 409]
    ),
    ("GET", INSTANCE + "/Ports"): Operation(
        "instancePorts",
        "Instances",
        _gives(
            "Without the outputs that Start left out.",
            record({"inputs": array_of(named("Port")), "outputs": array_of(named("Port"))}),
        ),
        errors=[409],
    ),
    ("POST", JOBS): Operation(
        "submitJob",
        "Jobs",
        {202: Response("It is on disk.", {JSON: record({"id": TEXT, "state": JOB_STATE})}, ["Location"])},
        Submission,
        _IDEMPOTENT,
        [404, 422, 507],
        notes="With `?workflow=NAME`, the other fields go into the query too, and the body is that of a run.",
    ),
    ("GET", JOBS): Operation(
        "listJobs",
        "Jobs",
        _gives(
            "Without their outputs.", record({"jobs": array_of(named("Job")), "next": {"type": ["string", "null"]}})
        ),
        parameters=["state", "label", "workflow-filter", "limit", "cursor"],
        errors=[400],
    ),
    ("GET", JOBS + "/{job}"): Operation(
        "getJob", "Jobs", _gives("The job as it now is.", named("Job")), parameters=["wait"], errors=[400, 410]
    ),
    ("GET", JOBS + "/{job}/inputs"): Operation(
        "getJobInputs",
        "Jobs",
        _gives("As they were sent.", record({"inputs": by_name(ANY), "ports": array_of(named("Port"))})),
        errors=[410],
    ),
    ("GET", JOBS + "/{job}/outputs"): Operation(
        "getJobOutputs",
        "Jobs",
        {200: Response("One part for each message.", {"multipart/form-data": BYTES})},
        errors=[410],
    ),
    ("GET", JOBS + "/{job}/outputs/{port}"): Operation(
        "getJobOutput",
        "Jobs",
        {
            200: Response("The value, in the encoding that `Accept` asks for.", {JSON: ANY, **_BARE_ANSWER}),
            204: Response("The output was skipped.", headers=["AIFU-Reason"]),
        },
        errors=[406, 409, 410],
    ),
    ("POST", JOBS + "/{job}/retry"): Operation(
        "retryJob", "Jobs", _gives("It is queued again.", named("Job"), 202), errors=[409, 410, 507]
    ),
    ("GET", SESSIONS): Operation(
        "listSessions",
        "Sessions",
        _gives("One page.", record({"sessions": array_of(named("Session")), "next": {"type": ["string", "null"]}})),
        parameters=["limit", "cursor"],
        errors=[400],
    ),
    ("DELETE", SESSIONS + "/{workflow}/{key}"): Operation(
        "deleteSession", "Sessions", _gives("It is gone.", record({})), errors=[507]
    ),
    ("POST", JOBS + "/{job}/cancel"): Operation(
        "cancelJob", "Jobs", _gives("Without its outputs.", named("Job")), errors=[507]
    ),
    ("DELETE", JOBS + "/{job}"): Operation("deleteJob", "Jobs", _gives("It is gone.", record({})), errors=[507]),
    ("GET", "/aifu/v1/webhook-secret"): Operation(
        "webhookSecret", "Jobs", _gives("As Standard Webhooks has it.", record({"secret": TEXT})), errors=[507]
    ),
    ("POST", "/aifu/v1/webhook-secret/rotate"): Operation(
        "rotateWebhookSecret", "Jobs", _gives("The new one.", record({"secret": TEXT})), errors=[507]
    ),
    ("GET", "/aifu/v1/account"): Operation(
        "account",
        "Tokens",
        _gives("Unlike a name, an id is never reused.", record({"id": TEXT, "name": TEXT, "scopes": array_of(TEXT)})),
    ),
    ("POST", "/aifu/v1/token"): Operation("accountToken", "Tokens", _TOKEN, TokenBody, errors=[422]),
    ("POST", INSTANCE + "/Token"): Operation("instanceToken", "Tokens", _TOKEN, InstanceTokenBody, errors=[409, 422]),
    ("GET", "/healthz"): Operation(
        "health", "Operations", {status: Response(why, {JSON: named("Health")}) for status, why in _HEALTH.items()}
    ),
    ("HEAD", "/healthz"): Operation(
        "healthStatus", "Operations", {status: Response(why) for status, why in _HEALTH.items()}
    ),
    ("GET", "/readyz"): Operation(
        "readiness", "Operations", {status: Response(why, {JSON: named("Health")}) for status, why in _READY.items()}
    ),
    ("HEAD", "/readyz"): Operation(
        "readinessStatus", "Operations", {status: Response(why) for status, why in _READY.items()}
    ),
    ("GET", "/metrics"): Operation("metrics", "Operations", {200: Response("As they are now.", {"text/plain": TEXT})}),
    ("GET", "/openapi.json"): Operation(
        "openapi", "Operations", _gives("OpenAPI 3.1.", {"type": "object", "required": ["openapi", "paths"]})
    ),
}
