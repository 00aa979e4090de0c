"""Settings, the root document, and what holds for every route."""

import re
import subprocess
import tomllib

import pytest
from harness import Server, ok
from manual import ROOT
from ocean.answers import error, faults

KEY = "12" * 32
CHAIN = {"chain_id": 1, "rpc_url": "http://127.0.0.1:1/rpc-key"}
GOOD = {"private_key": KEY, "metadata_cache_url": "http://127.0.0.1:1", "chains": [CHAIN]}
MINIMAL = f"""
    [gateways.ocean]
    private_key = "{KEY}"
    metadata_cache_url = "http://127.0.0.1:1"
    chains = [{{chain_id = 1, rpc_url = "http://127.0.0.1:1"}}]
"""


def refusal(server, **options):
    done = subprocess.run(
        server.command("serve", "--port", "0"), capture_output=True, text=True, timeout=120, **options
    )
    assert done.returncode != 0 and "Traceback" not in done.stderr
    return done.stderr


def test_without_the_extra_the_settings_say_what_to_install(tmp_path):
    # `python -m` looks in the current folder first.
    files = {"coincurve.py": "raise ModuleNotFoundError(name='coincurve')"}
    assert 'pip install ".[ocean]"' in refusal(Server(tmp_path, MINIMAL, files, samples=None), cwd=tmp_path)


@pytest.mark.ocean
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"private_key": None}, "private_key"),
        ({"private_key_env": "KEY"}, "private_key_env"),
        ({"private_key": None, "private_key_env": KEY}, "private_key_env"),
        ({"private_key": KEY + "1"}, "private_key"),
        ({"private_key": "0" * 64}, "private_key"),
        ({"private_key": "f" * 64}, "private_key"),
        ({"metadata_cache_url": "cache"}, "metadata_cache_url"),
        ({"authorized_decrypters": ["me"]}, "authorized_decrypters"),
        ({"max_tokens_seconds": 1}, "max_tokens_seconds"),
        ({"chains": []}, "chains"),
        ({"chains": [CHAIN, CHAIN]}, "chain_id"),
        ({"chains": [CHAIN | {"rpc_url": "wss://127.0.0.1/rpc-key"}]}, "rpc_url"),
        ({"environments": [{"id": "a", "workflows": [], "price_per_minute": "1"}]}, "fee_token"),
        ({"environments": [{"id": "a", "workflows": [], "price_per_minute": "-1"}]}, "price_per_minute"),
        ({"environments": [{"id": "a", "workflows": []}] * 2}, "`id`"),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_is_shown(change, named):
    from aifu_server.gateways.ocean.settings import OceanSettings
    from aifu_server.model.errors import Misconfigured
    from aifu_server.settings import read_section

    table = {key: value for key, value in (GOOD | change).items() if value is not None}
    with pytest.raises(Misconfigured, match=named) as refused:
        read_section(OceanSettings, table, "gateways.ocean").secret()
    assert KEY not in refused.value.detail and "rpc-key" not in refused.value.detail


@pytest.mark.ocean
@pytest.mark.parametrize(
    ("line", "named"),
    [('environments = [{id = "a", workflows = ["shuot"]}]', "workflows"), ('network_modules = ["shuot"]', "network")],
)
def test_a_name_that_the_store_lacks_stops_start_up(tmp_path, line, named):
    assert re.search(f"gateways.ocean.*{named}.*shuot.*shout", refusal(Server(tmp_path, MINIMAL + line)))


@pytest.mark.ocean
def test_the_manual_has_every_setting_with_its_default():
    from aifu_server.gateways.ocean.settings import ChainSettings, Environment, OceanSettings

    rows = re.findall(r"^\| `([\w.\[\]]+)` \| (?:`(.*?)`|[a-z' ]*) ?\|", (ROOT / "docs/ocean.md").read_text(), re.M)
    documented = {key: tomllib.loads(f"x = {default}")["x"] if default else None for key, default in rows}
    for prefix, model in {"": OceanSettings, "chains[].": ChainSettings, "environments[].": Environment}.items():
        for name, field in model.model_fields.items():
            if name not in ("chains", "environments"):
                default = None if field.is_required() else field.get_default(call_default_factory=True)
                assert documented[prefix + name] == default, name


@pytest.mark.ocean
def test_the_root_document_lists_routes_that_all_exist(world):
    root = ok(world.http.get(world.server.url)).json()
    assert (root["software"], root["chainIds"]) == ("aifu", [8996])
    assert root["providerAddresses"] == {"8996": world.gateway.address}
    assert len(root["serviceEndpoints"]) == 16
    for name, (method, path) in root["serviceEndpoints"].items():
        answer = world.http.request(method, world.server.url + path)
        assert answer.status_code == (200 if name == "computeEnvironments" else 400), name
        assert answer.headers["Access-Control-Allow-Origin"] == "*"
        assert world.http.head(world.server.url + path).status_code == 405


@pytest.mark.ocean
def test_any_page_may_call_with_a_token_but_without_credentials(world):
    asking = {"Origin": "https://market.example", "Access-Control-Request-Method": "DELETE"}
    headers = ok(world.http.options("compute", headers=asking), 204).headers
    assert headers["Access-Control-Allow-Origin"] == "*" and "Access-Control-Allow-Credentials" not in headers
    assert (
        "AuthToken" in headers["Access-Control-Allow-Headers"] and "DELETE" in headers["Access-Control-Allow-Methods"]
    )


@pytest.mark.ocean
def test_missing_and_malformed_fields_are_named(world, buyer):
    assert faults(world.http.get("nonce")) == {"userAddress": ["The userAddress field is required."]}
    assert faults(world.http.get("download")).keys() == {
        *("documentId", "serviceId", "transferTxId", "fileIndex", "consumerAddress", "nonce", "signature")
    }
    asset = world.publish()
    for name, value in [
        *(("documentId", "did:op:../x"), ("consumerAddress", buyer.address[:-1]), ("transferTxId", "0x12")),
        *(("fileIndex", "-1"), ("fileIndex", "1.0"), ("fileIndex", "9" * 5000), ("userdata", "[1]"), ("userdata", "{")),
    ]:
        assert faults(world.initialize(buyer, asset, **{name: value})).keys() == {name}
    body = {
        "datasets": [{"documentId": 7}],
        "algorithm": {},
        "compute": {"env": "free"},
        "consumerAddress": buyer.address,
    }
    assert faults(world.http.post("initializeCompute", json=body)).keys() == {
        "datasets.0.documentId",
        "compute.validUntil",
    }


@pytest.mark.ocean
def test_a_body_that_is_no_plain_json_object_or_too_large_is_refused(world):
    for body in (b"[]", b"{", b"\xff", b'{"a": NaN}', b'{"a": "\\ud800"}', b"[" * 50_000):
        assert faults(world.http.post("fileinfo", content=body)).keys() == {"body"}
    assert "max_document_bytes" in error(world.http.post("fileinfo", content=b" " * 100_001), 413)
