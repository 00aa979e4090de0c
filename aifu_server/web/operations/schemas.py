"""The JSON Schemas of the server's answers, and of the bodies that no pydantic model reads."""

from typing import Any, get_args

from aifu_server.model.jobs import JobState
from aifu_server.model.lifecycle import State
from aifu_server.service.instances import Mode

Schema = dict[str, Any]

ANY: Schema = {}
TEXT: Schema = {"type": "string"}
FLAG: Schema = {"type": "boolean"}
COUNT: Schema = {"type": "integer", "minimum": 0}
SECONDS: Schema = {"type": "number", "minimum": 0}
TIME: Schema = {"type": "string", "format": "date-time"}
BYTES: Schema = {"type": "string", "format": "binary"}


def named(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def record(required: dict[str, Schema], optional: dict[str, Schema] | None = None) -> Schema:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def many(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def by_name(value: Schema) -> Schema:
    return {"type": "object", "additionalProperties": value}


def one_of(*words: str) -> Schema:
    return {"type": "string", "enum": list(words)}


def noted(schema: Schema, description: str) -> Schema:
    return schema | {"description": description}


JOB_STATE = one_of(*(state.value for state in JobState))
_OUTPUTS = noted(by_name(ANY), "By port name. A streaming port gives a list, and a skipped one is absent.")
_STATE = one_of(*(state.value for state in State))

SCHEMAS: dict[str, Schema] = {
    "Problem": record(
        {
            "type": TEXT,
            "title": TEXT,
            "status": {"type": "integer", "minimum": 400, "maximum": 599},
            "kind": noted(TEXT, "The error's class, such as `ModuleRejected`."),
            "detail": noted(TEXT, "The cause and the cure, for people."),
        },
        {
            "request_id": noted(TEXT, "What to look for in the server's log."),
            "module": noted(TEXT, "The module that failed or rejected the input."),
            "used_as": noted(TEXT, "Its label in the workflow, if that is not its name."),
            "exception": noted(TEXT, "The class of what it raised."),
            "port": noted(TEXT, "The port at fault, or the one to read."),
            "causes": noted(many(TEXT), "Everything that is wrong with a description."),
            "state": _STATE,
            "after": noted(COUNT, "Where reading can go on."),
            "retry_after": SECONDS,
        },
    ),
    "Instance": record(
        {
            "controller": TEXT,
            "id": TEXT,
            "name": TEXT,
            "state": _STATE,
            "change": noted(TIME, "When the state last changed."),
        },
        {
            "reason": noted(TEXT, "Why it failed, or why the server paused it."),
            "mode": one_of(*get_args(Mode)),
            "durable": FLAG,
            "queues": record({"inputs": by_name(COUNT), "outputs": by_name(COUNT), "running": COUNT}),
            "modules": by_name(record({"calls": COUNT, "failures": COUNT, "seconds": SECONDS})),
            "blocked_by": noted(many(TEXT), "The full outputs that hold it back until they are read."),
            "last_failed": noted(TEXT, "The module that failed last."),
        },
    ),
    "Controller": record(
        {"id": TEXT, "prefix": noted(TEXT, "Takes the place of `/MPAI/AIFU` in later requests.")},
        {"created": TIME, "instances": COUNT},
    ),
    "Port": record(
        {
            "name": TEXT,
            "type": TEXT,
            "optional": FLAG,
            "stream": FLAG,
            "media": {"type": ["string", "null"]},
            "raw": noted({"enum": ["text", "bytes", None]}, "What a raw body is to this port, if it takes one."),
            "schema": noted({"type": "object"}, "The JSON Schema of its values."),
        }
    ),
    "Workflow": record(
        {
            "name": TEXT,
            "description": TEXT,
            "inputs": many(named("Port")),
            "outputs": many(named("Port")),
            "modules": many(TEXT),
            "stateful": FLAG,
            "origin": one_of("upload", "shared", "module"),
        }
    ),
    "Description": {
        "type": "object",
        "description": "MPAI-AIF V3 metadata, by port name. It can be uploaded again.",
        "required": ["Identifier", "ExternalPorts", "SubAIMs", "Topology"],
    },
    "Inputs": record({"inputs": noted(by_name(ANY), "By port name, as each port's `schema` says. Bytes are base64.")}),
    "Outputs": record({"outputs": _OUTPUTS}),
    "Job": record(
        {
            "id": TEXT,
            "workflow": TEXT,
            "state": JOB_STATE,
            "progress": {"type": "number", "minimum": 0, "maximum": 1},
            "attempts": COUNT,
            "created": TIME,
        },
        {
            "started": TIME,
            "ended": TIME,
            "expires": noted(TIME, "When the job and its results are deleted."),
            "error": noted(named("Problem"), "Why it failed, or why it waits for a retry."),
            "reason": noted(TEXT, "Why it cannot run at present."),
            "outputs": _OUTPUTS,
        },
    ),
    "Token": record({"token": TEXT}),
    "Health": record(
        {"status": one_of("ok", "degraded", "failing", "stopping")},
        {
            "state": noted(TEXT, "For admins: why the journal cannot be written."),
            "modules": noted(by_name(TEXT), "For admins: the modules that cannot run, and why."),
        },
    ),
}
