"""Settings, schemas, signatures and the manual's tables, without a server."""

import re
import subprocess
import sys
import tomllib
from contextlib import nullcontext
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
from aiohttp.test_utils import make_mocked_request
from gateways.webgate import APP, b64, service
from harness import SAMPLES, Server, Site
from manual import ROOT, blocks

from aifu_server.gateways.webgate import config
from aifu_server.gateways.webgate.codes import Code, Failure
from aifu_server.gateways.webgate.schema import Schema
from aifu_server.gateways.webgate.signing import verify
from aifu_server.home import Home
from aifu_server.model.errors import Malformed, Misconfigured
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Settings, load_settings


@pytest.fixture(scope="module")
def catalogue():
    return Catalogue.load(Home(SAMPLES), Settings())


def set_up(catalogue, folder, text, **environment):
    (folder / "aifu.toml").write_text(text)
    settings = load_settings(folder / "aifu.toml", environment=environment)
    return config.Setup(SimpleNamespace(settings=settings, catalogue=catalogue), settings.gateways["webgate"])


def shout(more):
    return APP + service("s", "shout", "Text", "Loud", more)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ("[gateways.webgate]", "apps"),
        ("[gateways.webgate]\nskew = 1\n" + APP, "skew"),
        ("[gateways.webgate]\nread_timeout = 0\n" + APP, "read_timeout"),
        ('[gateways.webgate]\nprefix = "x"\n' + APP, "prefix"),
        ('[server]\nhost = "0.0.0.0"\n[gateways.webgate]\nanonymous = true', "anonymous"),
        (APP + APP.replace("demoapp", "twin"), "apps.twin.api_key"),
        (APP.replace("fake-api-secret", ""), "apps.demoapp.api_secret"),
        (APP + service("s", "missing", "Text", "Loud"), "services.s.workflow"),
        (APP + service("s", "shout", "Missing", "Loud"), "services.s.inputs"),
        (APP + service("s", "shout", "Suffix", "Loud"), "services.s.inputs"),
        (APP + service("s", "shout", "Text", "Missing"), "services.s.outputs"),
        (shout("") + service("t", "shout", "Text", "Loud", 'route = "/v2/s"'), "services.t.route"),
        (shout('route = "/v1/s"'), "services.s.route"),
        (shout('call = "x"'), "services.s.call"),
        (shout('partials = "some"'), "services.s.partials"),
        (shout('business.x = "Missing"'), "services.s.business.x"),
        (shout('business.x = "Text"'), "services.s.business.x"),
        (shout('business."$[*]" = "Suffix"'), "services.s.business.$[*]"),
        (shout('schema = "{"'), "services.s.schema"),
        (shout("schema = 5"), "services.s.schema"),
        (shout('schema.type = "text"'), "services.s.schema"),
        (shout('schema.pattern = "("'), "services.s.schema"),
        (shout('schema."$ref" = "#"'), "services.s.schema"),
        (shout('schema."$ref" = "#/definitions/missing"'), "services.s.schema"),
        (shout("schema.properties.a.replaceKey = 5"), "services.s.schema"),
        (shout("request_mapping.data_type = [0, 0]"), "services.s.request_mapping.data_type"),
        (shout("response_mapping.data_type = []"), "services.s.response_mapping.data_type"),
        (shout("response_mapping.data_type = 3"), "services.s.response_mapping.data_type"),
        (shout('request_mapping.rule = [{ dst = "$.data", src = "$" }]'), "services.s.request_mapping.rule.dst"),
        *[
            (
                shout(f'response_mapping.rule = [{{ dst = "$", src = "{path}" }}]'),
                "services.s.response_mapping.rule.src",
            )
            for path in ("", "data", "$..a", "$.*", "$[-1]", "$['a']", "$.a.")
        ],
    ],
    ids=lambda value: value[-30:],
)
def test_a_wrong_setting_is_named_without_any_secret(catalogue, tmp_path, settings, key):
    with pytest.raises(Misconfigured, match=re.escape(f"'gateways.webgate.{key}'")) as caught:
        set_up(catalogue, tmp_path, settings)
    assert "fake-api" not in caught.value.detail


@pytest.mark.slow
def test_a_wrong_setting_stops_start_up(tmp_path):
    command = Server(tmp_path, shout('route = "/v1/s"')).command("serve", "--port", "0")
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode and "gateways.webgate.services.s.route" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_server_without_the_gateway_never_imports_jsonschema():
    program = "import sys, aifu_server.cli.serve; assert 'jsonschema' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_secret_may_come_from_the_environment(catalogue, tmp_path):
    setup = set_up(catalogue, tmp_path, APP, AIFU_GATEWAYS__WEBGATE__APPS__DEMOAPP__API_SECRET="1234")
    assert setup.apps == {"fake-api-key": ("demoapp", "1234")}


@pytest.mark.parametrize(
    ("method", "signature"),
    [("GET", "ou/V/GQc8MUCyCN3w/x+FL62bN2VpYCyJOsxclePLhI="), ("POST", "j68L2bph/2TciACn3zMnmLYjfo/eRQeQ1BYsHPGEtbs=")],
)
def test_the_reference_signatures_are_accepted(method, signature):
    proof = f'api_key="k", algorithm="hmac-sha256", headers="host date request-line", signature="{signature}"'
    query = urlencode({"authorization": b64(proof), "host": "127.0.0.1:8080", "date": "Thu, 01 Jan 2026 00:00:00 GMT"})
    request = make_mocked_request(method, f"/v2/shout?{query}")
    assert verify(request, {"k": config.App("demoapp", "fake-api-secret")}, 1e10).app_id == "demoapp"


def test_a_ref_is_never_fetched():
    with Site(lambda request: (200, b"{}")) as site, pytest.raises(Malformed, match="none is fetched"):
        Schema({"properties": {"data": {"$ref": f"{site.url}/schema.json"}}})
    assert site.requests == []


def within(**properties):
    return {"properties": properties}


TREE = {"definitions": {"t": within(size={"defaultVal": 1}, next={"$ref": "#/definitions/t"})}}


@pytest.mark.parametrize(
    ("schema", "sent", "expected"),
    [
        (within(a={"replaceKey": "b"}), {}, {}),
        (within(a={"replaceKey": "b"}, b={"replaceKey": "a"}), {"a": 1, "b": 2}, {"a": 2, "b": 1}),
        (within(a={"replaceKey": "b", "constVal": 5, "defaultVal": 6}), {"a": 1}, {"b": 5}),
        (within(a={"replaceKey": "b", "defaultVal": 6}), {"a": 0}, {"b": 0}),
        (within(a={"type": "integer", "defaultVal": "6"}) | {"required": ["a"]}, {}, {"a": "6"}),
        (within(a=within(b=within(c={"constVal": 1})), d=within(e={})), {}, {"a": {"b": {"c": 1}}}),
        (within(a={"replaceKey": "z"} | within(b={"defaultVal": 1})), {"a": {"c": 2}}, {"z": {"b": 1, "c": 2}}),
        (within(a={"items": within(b={"replaceKey": "c"})}), {"a": [{"b": 1}, 2]}, {"a": [{"c": 1}, 2]}),
        (
            {"anyOf": [within(a={"type": "string", "constVal": 1}), within(b={"constVal": 2})]},
            {"a": 0},
            {"a": 0, "b": 2},
        ),
        (TREE | within(a={"$ref": "#/definitions/t"}), {}, {"a": {"size": 1, "next": {"size": 1}}}),
    ],
)
def test_the_keywords_rewrite_a_valid_request(schema, sent, expected):
    assert Schema(schema).read(sent, first=True) == expected


def test_later_frames_are_checked_against_the_schema_of_data_in_draft_7():
    schema = Schema("""{"$schema": "http://json-schema.org/draft-04/schema#", "$ref": "#/$defs/all", "$defs": {
        "all": {"required": ["common"], "properties": {"data": {"$ref": "#/$defs/data"}}},
        "data": {"additionalProperties": {"const": 1}}}}""")
    assert schema.read({"data": {"a": 1}, "business": 5}, first=False) == {"data": {"a": 1}}
    with pytest.raises(Failure) as caught:
        schema.read({"data": {"a private key": "a private value"}}, first=False)
    assert caught.value.detail == "$.data.* breaks the rule const: 1."


def test_the_manual_has_every_setting_and_code():
    page = (ROOT / "docs/webgate.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| (?:`(.*?)` )?\|", page, re.MULTILINE)
    documented = {key: tomllib.loads(f"x = {default}")["x"] if default else None for key, default in rows}
    fields = config.Config.model_fields | config._Service.model_fields
    assert documented == {
        field.alias or name: None if field.is_required() or field.default_factory else field.default
        for name, field in fields.items()
    }
    codes = re.findall(r"^\| (\d{5}) \| (?:(\d+) )?\| `(.*?)` \|", page, re.MULTILINE)
    assert [(int(number), int(status or 400), words) for number, status, words in codes] == [c.value for c in Code]


def test_the_configuration_in_the_manual_loads(tmp_path):
    (settings,) = blocks("docs/webgate.md", "toml")
    sketch = "from aifu_server import aim\n@aim(name='{}-pcm', outputs='{}')\ndef f({}, language: str) -> {}: ...\n"
    (tmp_path / "store").mkdir()  # the same ports as the examples have, whose extra may not be installed
    (tmp_path / "store/hears.py").write_text(sketch.format("transcribe", "Text", "audio: bytes", "str"))
    (tmp_path / "store/speaks.py").write_text(sketch.format("speak", "Audio", "text: str", "bytes"))
    assert list(set_up(Catalogue.load(Home(tmp_path), Settings()), tmp_path, settings).endpoints) == [
        "/v2/iat",
        "/v2/tts",
    ]


@pytest.mark.parametrize(
    ("items", "unique"),
    [
        ([1, True, "1", [1], {"a": 1}, None, 0, False], True),
        ([{"a": number} for number in range(20_000)], True),
        ([1, 1.0], False),
        ([{"a": [1], "b": 2}, {"b": 2.0, "a": [1]}], False),
    ],
)
def test_unique_items_follows_json_schemas_equality_in_linear_time(items, unique):
    with nullcontext() if unique else pytest.raises(Failure, match="uniqueItems"):
        assert Schema({"properties": {"tags": {"uniqueItems": True}}}).read({"tags": items}, first=True)


@pytest.mark.parametrize("number", [float("inf"), 10**400])
def test_a_number_beyond_a_float_is_no_multiple(number):
    with pytest.raises(Failure, match="multipleOf"):
        Schema({"properties": {"speed": {"multipleOf": 0.5}}}).read({"speed": number}, first=True)
