"""deploy/nginx.conf in a real nginx, with the settings that docs/production.md gives for it."""

import os
import ssl
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import httpx
import pytest
from harness import PASSWORD, ok, until
from nginx import behind_nginx

from aifu_server.client import Client

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def proxied(tmp_path_factory):
    with behind_nginx(tmp_path_factory) as server:
        yield server


def test_digest_and_discovery_see_the_outer_address(proxied):
    path = f"{proxied.controller()}/Workflow?an%20odd=query"
    found = ok(proxied.http.post(path, json={"name": "tidy"}, auth=httpx.DigestAuth("first", PASSWORD))).json()
    assert found["url"] == f"{proxied.url}/aifu/v1/workflows/tidy"


def test_only_tls_1_3_gets_in(proxied):
    old = proxied.tls()
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(httpx.ConnectError):
        httpx.get(f"{proxied.url}/healthz", verify=old)


def test_a_large_body_passes(proxied):
    data = os.urandom(8 << 20)
    assert ok(proxied.http.post("/aifu/v1/run/mirror", content=data)).content == data[::-1]


def test_a_read_outlasts_the_minute_after_which_nginx_would_give_up(proxied):
    instance = proxied.instance("doze")
    ok(instance.send("seconds", 61))
    assert ok(instance.get("/Output/Output", headers={"Accept": "application/json"})).json() == 61


def test_a_hang_up_reaches_the_server(proxied, tmp_path):
    with proxied.unanswered("POST", "/aifu/v1/run/await_file", str(tmp_path / "a")):
        until((tmp_path / "a.began").exists)
    until((tmp_path / "a.cancelled").exists)


def test_events_arrive_as_they_are_made(proxied):
    instance = proxied.instance("strip")
    with proxied.http.stream(
        "GET", f"{instance.path}/Output/Output", headers={"Accept": "text/event-stream"}
    ) as events:
        data = (line for line in events.iter_lines() if line.startswith("data:"))
        with ThreadPoolExecutor() as pool:
            for word in ("one", "two"):
                pool.submit(instance.send, "text", word)
                assert next(data) == f'data: "{word}"'


async def test_a_websocket_passes(proxied):
    url = f"{proxied.url}{proxied.instance('shout').path}/Stream"
    headers = proxied.bearer() | {"Origin": proxied.url}
    async with aiohttp.ClientSession() as session, session.ws_connect(url, ssl=proxied.tls(), headers=headers) as line:
        await line.send_json({"inputs": {"text": "a"}})
        assert (await line.receive_json(timeout=30))["value"] == "A"


def test_a_token_with_many_groups_fits(proxied):
    assert (
        "bearer token"
        in ok(proxied.http.get("/metrics", headers={"Authorization": "Bearer " + "a" * 12_000}), 401).text
    )


def test_a_flood_is_cut_off_and_the_sdk_waits_its_turn(tmp_path_factory):
    with behind_nginx(tmp_path_factory, changes={"200r/s": "5r/s", "burst=400": "burst=5"}) as server:
        until(lambda: server.http.get("/healthz").status_code == 429)
        with Client(server.url, token=server.token(), ca=server.ca) as client:
            assert client.run("shout", text="a") == {"Loud": "A"}


@pytest.mark.parametrize("upstream", ["http://aifu;", "http://aifu/;"], ids=["kept", "taken off"])
def test_a_server_under_a_path_gives_addresses_that_work(tmp_path_factory, upstream):
    with behind_nginx(tmp_path_factory, "/aifu", {"http://aifu;": upstream}) as server:
        made = ok(server.http.post("/aifu/v1/jobs", json={"workflow": "shout", "inputs": {"text": "a"}}), 202)
        assert ok(server.http.get(made.url.join(made.headers["Location"] + "?wait=30"))).json()["outputs"] == {
            "Loud": "A"
        }
        assert ok(server.http.get("/openapi.json")).json()["servers"] == [{"url": server.url}]
        with Client(server.url, auth=("first", PASSWORD), ca=server.ca) as client, client.start("tidy") as tidy:
            assert list(client.submit("shout", text="b").wait().values()) == ["B"]
            assert list(tidy.exchange(Text=" c ").values()) == ["c", "C"]
        if upstream == "http://aifu;":
            ok(server.http.get("/aifu/v1/workflows", auth=httpx.DigestAuth("first", PASSWORD)))
