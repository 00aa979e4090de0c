"""Applies a service's JSON Schema, which is Draft 7 plus three keywords that rewrite a valid request."""

from collections.abc import Iterator, Mapping
from typing import Any

import orjson
from jsonschema import Draft7Validator, SchemaError, ValidationError, validators
from referencing import Registry
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT7

from aifu_server.gateways.webgate.codes import Code, Failure
from aifu_server.gateways.webgate.paths import ABSENT
from aifu_server.model.datatypes import read_json
from aifu_server.model.errors import Malformed
from aifu_server.model.names import quote

Node = dict[str, Any]

_KEYWORDS = ("replaceKey", "constVal", "defaultVal")
_LONGEST_RULE = 200


class SchemaText(str):
    """Marks a string from `constVal` or `defaultVal`, where AthenaServing's schemas write numbers as strings too."""


class Schema:
    """Validates and rewrites requests. Raises `Malformed` if the schema itself is invalid."""

    def __init__(self, source: Mapping[str, Any] | str) -> None:
        self._root = read_json(source.encode() if isinstance(source, str) else orjson.dumps(source))
        self._nodes: dict[int, Node] = {}
        self._targets: dict[int, Any] = {}
        _check_schema(self._root)
        self._collect(self._root, Registry().resolver_with_root(DRAFT7.create_resource(self._root)))
        for node in self._nodes.values():
            self._refuse_cycles(node, ())
        for node in self._nodes.values():
            self._require_only_what_is_sent(node)
        self._names = {name for node in self._nodes.values() for name in node.get("properties", ())}
        self._rewrites = any(word in node for node in self._nodes.values() for word in _KEYWORDS)
        keywords = {"$ref": self._follow, "uniqueItems": _unique_items, "multipleOf": _multiple_of}
        kind = validators.extend(Draft7Validator, keywords)  # type: ignore[no-untyped-call]
        self._validator = kind(self._root, registry=Registry())
        self._later = {
            "properties": {"data": {"allOf": self._properties(self._applicable([self._root])).get("data", [])}}
        }

    def read(self, request: Node, first: bool) -> Node:
        """Validates a frame and returns it rewritten. After a session's first frame, only `data` is read."""
        schema = self._root
        if not first:
            schema, request = self._later, {"data": request["data"]} if "data" in request else {}
        try:
            if error := next(self._validator.descend(request, schema), None):
                raise Failure(Code.BAD_PARAMETER, self._describe(error))
            rewritten: Node = self._rewritten([schema], request) if self._rewrites else request
        except RecursionError:
            raise Failure(Code.BAD_PARAMETER, "$ is nested too deeply to be checked.") from None
        return rewritten

    def _collect(self, node: Any, resolver: Any) -> None:
        """Collects every subschema and resolves each `$ref`, within this document only."""
        if not isinstance(node, dict) or id(node) in self._nodes:
            return
        self._nodes[id(node)] = node
        node.pop("$schema", None)  # or the library would switch to that draft
        if "replaceKey" in node and not (isinstance(node["replaceKey"], str) and node["replaceKey"]):
            raise Malformed("A replaceKey should be a property's new name, as text.")
        if "$ref" in node:
            try:
                found = resolver.lookup(node["$ref"])
            except (Unresolvable, ValueError, TypeError, AttributeError):
                raise Malformed(f"The $ref {quote(node['$ref'])} is not in this schema, and none is fetched.") from None
            _check_schema(found.contents)
            self._targets[id(node)] = found.contents
            self._collect(found.contents, found.resolver)
        # The library overlooks a dependency's schema that stands after a list of names.
        for inner in [*DRAFT7.subresources_of(node), *node.get("dependencies", {}).values()]:
            if isinstance(inner, dict):
                self._collect(inner, resolver.in_subresource(DRAFT7.create_resource(inner)))

    def _refuse_cycles(self, node: Any, above: tuple[int, ...]) -> None:
        if id(node) in above:
            raise Malformed("A $ref leads back to itself.")
        if isinstance(node, dict):
            branches = [branch for word in ("allOf", "anyOf", "oneOf") for branch in node.get(word, ())]
            for inner in [self._targets.get(id(node)), *branches, *map(node.get, ("not", "if", "then", "else"))]:
                self._refuse_cycles(inner, (*above, id(node)))

    def _require_only_what_is_sent(self, node: Node) -> None:
        for name, schemas in self._properties(self._applicable([node])).items():
            if name in node.get("required", ()) and self._keywords(schemas).keys() & {"constVal", "defaultVal"}:
                node["required"].remove(name)

    def _follow(self, validator: Any, reference: str, value: Any, node: Node) -> Iterator[ValidationError]:
        yield from validator.descend(value, self._targets[id(node)])

    def _describe(self, error: ValidationError) -> str:
        """Describes an error without the client's values or unknown keys, which the library's messages would quote."""
        path = "$" + "".join(
            f"[{step}]" if isinstance(step, int) else f".{step if step in self._names else '*'}" for step in error.path
        )
        rule: Any = error.validator_value
        sent: Any = error.instance
        if error.validator == "required":
            return f"{path}.{next(name for name in rule if name not in sent)} is required."
        if error.validator is None:
            return f"{path} holds what the schema does not allow."
        return f"{path} breaks the rule {error.validator}: {orjson.dumps(rule).decode()[:_LONGEST_RULE]}."

    def _applicable(self, schemas: list[Any], value: Any = ABSENT) -> list[Node]:
        """Returns the subschemas that apply to a value: these, their `$ref` and `allOf`, and matching branches."""
        applicable: list[Node] = []
        for node in schemas:
            if isinstance(node, dict):
                chosen = [] if value is ABSENT else self._chosen(node, value)
                applicable += [
                    node,
                    *self._applicable([self._targets.get(id(node)), *node.get("allOf", ()), *chosen], value),
                ]
        return applicable

    def _chosen(self, node: Node, value: Any) -> list[Any]:
        def fits(schema: Any) -> bool:
            return next(self._validator.descend(value, schema), None) is None

        branches = [branch for word in ("anyOf", "oneOf") for branch in node.get(word, ()) if fits(branch)]
        return [*branches, node.get("then" if fits(node["if"]) else "else")] if "if" in node else branches

    @staticmethod
    def _properties(applicable: list[Node]) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {}
        for subschema in applicable:
            for name, schema in subschema.get("properties", {}).items():
                found.setdefault(name, []).append(schema)
        return found

    def _keywords(self, schemas: list[Any]) -> dict[str, Any]:
        return {
            word: subschema[word]
            for subschema in reversed(self._applicable(schemas))
            for word in _KEYWORDS
            if word in subschema
        }

    def _rewritten(self, schemas: list[Any], value: Any, making: tuple[int, ...] = ()) -> Any:
        """Applies the keywords. `making` lists the schemas of parents made from defaults, to stop endless recursion."""
        if value is not ABSENT and not isinstance(value, dict | list):
            return value
        applicable = self._applicable(schemas, value)
        if isinstance(value, list):
            return [self._rewritten(_of_item(applicable, index), item, making) for index, item in enumerate(value)]
        sent = {} if value is ABSENT else value
        properties = self._properties(applicable)
        keywords = {name: self._keywords(inner) for name, inner in properties.items()}
        renamed = {name: words["replaceKey"] for name, words in keywords.items() if "replaceKey" in words}
        result = {name: item for name, item in sent.items() if name not in renamed}
        result |= {new: sent[name] for name, new in renamed.items() if name in sent}
        for name, words in keywords.items():
            new = renamed.get(name, name)
            item = words.get("constVal", result.get(new, words.get("defaultVal", ABSENT)))
            if isinstance(item, str) and ("constVal" in words or new not in result):
                item = SchemaText(item)
            inner = [schema for schema in properties[name] if id(schema) not in making]
            above = making if name in sent and "constVal" not in words else (*making, *map(id, inner))
            if (item := self._rewritten(inner, item, above)) is not ABSENT:
                result[new] = item
        return value if value is ABSENT and not result else result


def _unique_items(validator: Any, wanted: bool, value: Any, node: Node) -> Iterator[ValidationError]:
    """Takes linear time, whereas the library compares each pair of objects."""
    if wanted and isinstance(value, list) and len(set(map(_canonical, value))) < len(value):
        yield ValidationError("An item is repeated.")


def _canonical(value: Any) -> str:
    """Returns a text that two values share just if JSON Schema calls them equal, as it does 1 and 1.0."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key!r}:{_canonical(value[key])}" for key in sorted(value)) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_canonical, value)) + "]"
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)


def _multiple_of(validator: Any, step: float, value: Any, node: Node) -> Iterator[ValidationError]:
    try:
        yield from Draft7Validator.VALIDATORS["multipleOf"](validator, step, value, node)
    except (OverflowError, ValueError):
        yield ValidationError("The number is beyond the range of a float.")


def _of_item(applicable: list[Node], index: int) -> list[Any]:
    found = []
    for subschema in applicable:
        items = subschema.get("items")
        if isinstance(items, list):
            items = items[index] if index < len(items) else subschema.get("additionalItems")
        found.append(items)
    return found


def _check_schema(schema: Any) -> None:
    try:
        Draft7Validator.check_schema(schema)
    except SchemaError as error:
        raise Malformed(f"It is not a Draft 7 schema at {error.json_path}: {error.message}.") from None
