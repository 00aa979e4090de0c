"""Reads `[gateways.webgate]`, and checks it against the workflows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt

from aifu_server.gateways._access import Prefix, Secret, check_anonymous
from aifu_server.gateways._wiring import Wiring, wrong_setting
from aifu_server.gateways.webgate.paths import Path, parse
from aifu_server.gateways.webgate.schema import Schema
from aifu_server.model.errors import Malformed
from aifu_server.model.graph import Port
from aifu_server.service.service import Service
from aifu_server.service.workflows.version import Workflow
from aifu_server.settings import MIB, Section, read_section

KEY = "gateways.webgate"
AS_JSON, AS_STRING, AS_BYTES = 0, 1, 2
_VIDEO = 3


def _path(text: str) -> str:
    parse(text)
    return text


class _Rule(Section):
    dst: Annotated[str, AfterValidator(_path)]
    src: Annotated[str, AfterValidator(_path)]


class _Mapping(Section):
    data_type: Any = AS_BYTES
    rule: list[_Rule] = Field(default_factory=list)


class _Service(Section):
    service: str | None = Field(default=None, min_length=1)
    version: str = "1.0"
    route: str | None = None
    workflow: str
    inputs: list[str]
    outputs: list[str]
    business: dict[str, str] = Field(default_factory=dict)
    request_schema: Any = Field(default_factory=dict, alias="schema")
    request_mapping: _Mapping = Field(default_factory=_Mapping)
    response_mapping: _Mapping = Field(default_factory=_Mapping)
    partials: Literal["append", "replace"] = "append"
    drop_repeated_last: bool = False


class _App(Section):
    api_key: Secret
    api_secret: Secret


class Config(Section):
    """Holds the table `[gateways.webgate]` as it is written."""

    prefix: Prefix = ""
    apps: dict[str, _App] = Field(default_factory=dict)
    anonymous: bool = False
    clock_skew: PositiveFloat = 300
    read_timeout: PositiveFloat = 15
    session_timeout: PositiveFloat = 180
    max_input_bytes: PositiveInt = 32 * MIB
    services: dict[str, _Service] = Field(default_factory=dict)


class Rule(NamedTuple):
    """Copies the value at the path `src` to the path `dst`."""

    dst: Path
    src: Path


class App(NamedTuple):
    """Holds a client application's id and its signing secret."""

    id: str
    secret: str


@dataclass(frozen=True)
class Endpoint:
    """Binds one of the protocol's services to its workflow."""

    label: str
    workflow: Workflow
    inputs: Sequence[Port]
    outputs: Sequence[tuple[Port, int]]
    """Pairs each output port with its `data_type`."""
    business: Mapping[str | Path, Port]
    """Maps a key of `business`, or a path into the first frame's items, to its port."""
    schema: Schema
    request_rules: Sequence[Rule]
    response_rules: Sequence[Rule]
    appends: bool
    drop_repeated_last: bool


class Setup:
    """Holds the checked settings, or raises `Misconfigured`. After a reload, running calls keep their old `Setup`."""

    def __init__(self, service: Service, table: Mapping[str, object]) -> None:
        self.config = config = read_section(Config, table, KEY)
        if config.anonymous:
            check_anonymous(service.settings, f"{KEY}.anonymous")
        elif not config.apps:
            raise wrong_setting(f"{KEY}.apps", f"Nobody could call. Add [{KEY}.apps.ID] with api_key and api_secret.")
        self.apps: dict[str, App] = {}
        """Maps each `api_key` to its app."""
        for name, app in config.apps.items():
            if not name or not name.isprintable():
                raise wrong_setting(f"{KEY}.apps.{name}", "An app's id should be printable text.")
            if twin := self.apps.get(app.api_key):
                raise wrong_setting(f"{KEY}.apps.{name}.api_key", f"The app {twin.id!r} has the same one.")
            self.apps[app.api_key] = App(name, app.api_secret)
        self.endpoints: dict[str, Endpoint] = {}
        """Maps each route to its service."""
        for name, section in config.services.items():
            key, route = f"{KEY}.services.{name}", f"/v2/{name}" if section.route is None else section.route
            if not re.fullmatch(r"/v2/[^\s?#%]+", route):
                raise wrong_setting(f"{key}.route", 'It should be a plain path under "/v2/", such as "/v2/iat".')
            if route in self.endpoints:
                raise wrong_setting(f"{key}.route", f"Another service is at {route!r}. Give each its own route.")
            self.endpoints[route] = _endpoint(service, key, section.service or name, section)


def _endpoint(service: Service, key: str, label: str, section: _Service) -> Endpoint:
    wiring = Wiring(service.catalogue, f"{key}.workflow", section.workflow)
    inputs = [wiring.input(f"{key}.inputs", name) for name in section.inputs]
    outputs = [wiring.output(f"{key}.outputs", name) for name in section.outputs]
    business: dict[str | Path, Port] = {}
    for name, port in section.business.items():
        place = f"{key}.business.{name}"
        business[_into_items(place, name) if name.startswith("$") else name] = wiring.input(place, port)
    wiring.check_fed(f"{key}.inputs")
    request, response = section.request_mapping, section.response_mapping
    for rule in request.rule:
        _into_items(f"{key}.request_mapping.rule.dst", rule.dst)
    _types(f"{key}.request_mapping.data_type", request.data_type, len(inputs), _VIDEO)
    types = _types(f"{key}.response_mapping.data_type", response.data_type, len(outputs), AS_BYTES)
    try:
        schema = Schema(section.request_schema)
    except Malformed as error:
        raise wrong_setting(f"{key}.schema", error.detail) from None
    return Endpoint(
        label,
        wiring.workflow,
        inputs,
        list(zip(outputs, types, strict=True)),
        business,
        schema,
        _rules(request),
        _rules(response),
        section.partials == "append",
        section.drop_repeated_last,
    )


def _rules(mapping: _Mapping) -> list[Rule]:
    return [Rule(parse(rule.dst), parse(rule.src)) for rule in mapping.rule] or [Rule((), ())]


def _into_items(key: str, text: str) -> Path:
    try:
        path = parse(text)
    except ValueError as error:
        raise wrong_setting(key, f"It {error}.") from None
    if path and isinstance(path[0], str):
        raise wrong_setting(key, f'Here "$" is the array of items, so {text!r} should begin like "$[0]".')
    return path


def _types(key: str, given: Any, ports: int, most: int) -> list[int]:
    types = given if isinstance(given, list) else [given] * ports
    if len(types) != ports:
        raise wrong_setting(key, f"It should have one entry for each port: {ports}, not {len(types)}.")
    if not all(type(each) is int and 0 <= each <= most for each in types):
        raise wrong_setting(key, f"A type is a whole number from 0 to {most}.")
    return types
