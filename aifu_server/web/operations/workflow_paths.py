"""Describes the run of each workflow as an OpenAPI path of its own, typed by the workflow's ports."""

import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from aifu_server.model.codec import JSON
from aifu_server.model.graph import Graph, Port
from aifu_server.web.api.workflows import describe_port
from aifu_server.web.operations.schemas import Schema, array_of, for_generators, named, record

TAG = "Run"
_RUN = "/aifu/v1/run/"


def add_workflow_paths(document: dict[str, Any], graphs: Sequence[Graph]) -> None:
    """Adds the paths to the document. Each is its untyped run, with JSON alone and the ports' own schemas."""
    untyped = document["paths"][_RUN + "{workflow}"]["post"]
    components = _Components(document["components"]["schemas"])
    errors = {status: each for status, each in untyped["responses"].items() if int(status) >= 400}
    # The query's parameters change the form of the answer, or stand in for the body.
    defined = document["components"]["parameters"]
    headers = [each for each in untyped["parameters"] if defined[each["$ref"].rpartition("/")[2]]["in"] == "header"]
    for graph in graphs:
        name = components.reserve(graph.name)
        request = components.envelope(name, "inputs", "Request", graph.inputs)
        result = components.envelope(name, "outputs", "Result", graph.outputs)
        answer = untyped["responses"]["200"] | {"description": "The outputs.", "content": {JSON: {"schema": result}}}
        operation = {
            "operationId": f"run{name}",
            "tags": [TAG],
            "summary": f"Run {graph.name}.",
            "description": graph.summary,
            "parameters": headers,
            "requestBody": {"required": True, "content": {JSON: {"schema": request}}},
            "responses": {"200": answer, **errors},
            "security": untyped["security"],
        }
        document["paths"][_RUN + quote(graph.name, safe="")] = {"post": operation}
    document["tags"].append({"name": TAG})


class _Components:
    """Adds schemas to a document, under names that stay distinct as identifiers in any language."""

    def __init__(self, schemas: dict[str, Schema]) -> None:
        self._schemas = schemas
        self._defined: dict[tuple[str, str], dict[str, str]] = {}
        self._taken = {name.lower() for name in schemas}
        self._last_number: dict[str, int] = {}

    def reserve(self, text: str) -> str:
        name = "".join(word[0].upper() + word[1:] for word in re.findall("[A-Za-z0-9]+", text))
        name = first = name if name[:1].isalpha() else f"Workflow{name}"
        while name.lower() in self._taken:
            number = self._last_number[first.lower()] = self._last_number.get(first.lower(), 1) + 1
            name = f"{first}{number}"
        self._taken.add(name.lower())
        return name

    def envelope(self, workflow: str, key: str, kind: str, ports: Sequence[Port]) -> Schema:
        """Returns a reference to the object that has the ports under `key`. Any output may be skipped."""
        inputs = key == "inputs"
        schemas = {port.name: self._port(workflow, port) for port in ports}
        schemas |= {port.name: array_of(schemas[port.name]) for port in ports if port.stream and not inputs}
        required = [port.name for port in ports if inputs and not port.optional]
        values = {"type": "object", "properties": schemas, "required": required, "additionalProperties": False}
        return self._add(workflow + kind, record({key: self._add(workflow + key.title(), values)}))

    def _add(self, name: str, schema: Schema) -> Schema:
        name = self.reserve(name)
        self._schemas[name] = schema
        return named(name)

    def _port(self, workflow: str, port: Port) -> Any:
        """Returns the port's schema, having moved its `$defs` to the components."""
        schema = describe_port(port)["schema"]
        definitions = found if isinstance(found := schema.pop("$defs", None), dict) else {}
        same = workflow, repr(definitions)  # ports of one model share its class
        if same not in self._defined:
            self._defined[same] = {key: self.reserve(f"{workflow} {key}") for key in definitions}
        names = self._defined[same]
        references = {f"#/$defs/{key}": named(name)["$ref"] for key, name in names.items()}
        self._schemas |= {names[key]: for_generators(each, references) for key, each in definitions.items()}
        return for_generators(schema, references)
