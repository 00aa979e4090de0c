"""Defines the JSON Schemas of the server's responses, and of the request bodies that no pydantic model reads."""

import json
from collections.abc import Mapping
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

_SUBSCHEMAS = {"items", "prefixItems", "additionalProperties", "propertyNames", "anyOf", "oneOf", "allOf", "not"}


def named(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def record(required: dict[str, Schema], optional: dict[str, Schema] | None = None) -> Schema:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def array_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def by_name(value: Schema) -> Schema:
    return {"type": "object", "additionalProperties": value}


def one_of(*words: str) -> Schema:
    return {"type": "string", "enum": list(words)}


def described(schema: Schema, description: str) -> Schema:
    return schema | {"description": description}


def for_generators(schema: Any, references: Mapping[str, str]) -> Any:
    """Returns a schema that client generators read as it is meant, with its `$ref`s replaced by `references`.

    They make a property with a `default` required, and name classes after `title`s, which need not be unique.
    An upload's schema may be any JSON, so a part of another shape than expected stays as it is.
    """
    if isinstance(schema, list):
        return [for_generators(each, references) for each in schema]
    if not isinstance(schema, dict):
        return schema
    made = {key: value for key, value in schema.items() if key not in ("title", "default", "discriminator")}
    for key in made.keys() & _SUBSCHEMAS:
        made[key] = for_generators(made[key], references)
    for key in made.keys() & {"properties", "patternProperties"}:
        if isinstance(made[key], dict):
            made[key] = {name: for_generators(each, references) for name, each in made[key].items()}
    if isinstance(made.get("$ref"), str):
        made["$ref"] = references.get(made["$ref"], made["$ref"])
    if schema.get("default") is not None:
        default = f"The default is {json.dumps(schema['default'], ensure_ascii=False)}."
        made["description"] = f"{made.get('description', '')} {default}".lstrip()
    return made


JOB_STATE = one_of(*(state.value for state in JobState))
_OUTPUTS = described(by_name(ANY), "By port name. A streaming port gives a list, and a skipped one is absent.")
_STATE = one_of(*(state.value for state in State))
_REVISION = described(COUNT, "The upload's revision, from 1.")
_TRACE = described(array_of(named("Use")), "With `?trace=true`: each use of a module, in order.")
_UPLOADED = {"id": TEXT, "name": TEXT, "revision": _REVISION, "warnings": array_of(TEXT)}

SCHEMAS: dict[str, Schema] = {
    "Problem": record(
        {
            "type": TEXT,
            "title": TEXT,
            "status": {"type": "integer", "minimum": 400, "maximum": 599},
            "kind": described(TEXT, "The error's class, such as `ModuleRejected`."),
            "detail": described(TEXT, "What went wrong and how to fix it, for people."),
        },
        {
            "request_id": described(TEXT, "What to look for in the server's log."),
            "module": described(TEXT, "The module that failed or rejected the input."),
            "used_as": described(TEXT, "Its label in the workflow, if that is not its name."),
            "exception": described(TEXT, "The class of what it raised."),
            "exception_message": described(TEXT, "For admins: its message."),
            "traceback": described(TEXT, "For admins: its traceback."),
            "port": described(TEXT, "The port at fault, or the one to read."),
            "causes": described(array_of(TEXT), "Everything that is wrong with a description."),
            "state": _STATE,
            "after": described(COUNT, "Where reading can go on."),
            "retry_after": SECONDS,
            "outcome": described(TEXT, "`unknown`, if the request may have taken effect all the same."),
            "trace": _TRACE,
        },
    ),
    "Instance": record(
        {
            "controller": TEXT,
            "id": TEXT,
            "name": TEXT,
            "state": _STATE,
            "change": described(TIME, "When the state last changed."),
        },
        {
            "reason": described(TEXT, "Why it failed, or why the server paused it."),
            "mode": one_of(*get_args(Mode)),
            "durable": FLAG,
            "revision": _REVISION,
            "queues": record({"inputs": by_name(COUNT), "outputs": by_name(COUNT), "running": COUNT}),
            "modules": by_name(record({"calls": COUNT, "failures": COUNT, "seconds": SECONDS})),
            "blocked_by": described(array_of(TEXT), "The full outputs that hold it back until they are read."),
            "dropped": described(by_name(COUNT), "In continuous mode: the messages that each input has discarded."),
            "stopped_modules": described(array_of(TEXT), "The modules that `OnDegraded` has stopped."),
            "last_failed": described(TEXT, "The module that failed last."),
        },
    ),
    "Controller": record(
        {"id": TEXT, "prefix": described(TEXT, "Takes the place of `/MPAI/AIFU` in later requests.")},
        {"created": TIME, "instances": COUNT},
    ),
    "Port": record(
        {
            "name": TEXT,
            "type": TEXT,
            "optional": FLAG,
            "stream": FLAG,
            "media": {"type": ["string", "null"]},
            "raw": described({"enum": ["text", "bytes", None]}, "What a raw body is to this port, if it takes one."),
            "schema": described({"type": "object"}, "The JSON Schema of its values."),
        }
    ),
    "Workflow": record(
        {
            "name": TEXT,
            "description": TEXT,
            "inputs": array_of(named("Port")),
            "outputs": array_of(named("Port")),
            "modules": array_of(TEXT),
            "stateful": FLAG,
            "origin": one_of("upload", "shared", "module"),
        },
        {"revision": _REVISION},
    ),
    "Description": {
        "type": "object",
        "description": "MPAI-AIF V3 metadata, by port name. It can be uploaded again.",
        "required": ["Identifier", "ExternalPorts", "SubAIMs", "Topology"],
    },
    "Inputs": record(
        {"inputs": described(by_name(ANY), "By port name, as each port's `schema` says. Bytes are base64.")}
    ),
    "Outputs": record({"outputs": _OUTPUTS}, {"trace": _TRACE}),
    "Use": record(
        {"module": TEXT, "state": one_of("ran", "skipped", "failed"), "seconds": SECONDS, "calls": COUNT},
        {"missing": array_of(TEXT), "inputs": by_name(ANY), "outputs": by_name(ANY)},
    ),
    "Uploaded": record(_UPLOADED, {"controller": TEXT}),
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
            "revision": _REVISION,
            "started": TIME,
            "ended": TIME,
            "expires": described(TIME, "When the job and its results are deleted."),
            "error": described(named("Problem"), "Why it failed, or why it waits for a retry."),
            "reason": described(TEXT, "Why it cannot run at present."),
            "label": TEXT,
            "outputs_url": described(TEXT, "The path of its outputs. `outputs` is left out if JSON cannot hold them."),
            "outputs": _OUTPUTS,
            "ports": described(array_of(named("Port")), "The output ports of the version that it ran."),
        },
    ),
    "Session": record({"workflow": TEXT, "key": TEXT, "created": TIME, "used": TIME, "expires": TIME}),
    "Token": record({"token": TEXT}),
    "Health": record(
        {"status": one_of("ok", "degraded", "loading", "failing", "stopping")},
        {
            "role": described(one_of("primary", "standby"), "For one of several servers or workers."),
            "state": described(TEXT, "For admins: why the journal cannot be written."),
            "modules": described(by_name(TEXT), "For admins: the modules that cannot run, and why."),
        },
    ),
}
