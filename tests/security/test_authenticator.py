"""Browsers, proxies, anonymous access, and settings that would leave the listener open."""

import tomllib

import pytest

from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured
from aifu_server.security.exposure import check_exposure
from aifu_server.settings import Settings, read_section
from aifu_server.web.http.auth import Authenticator

APP = "https://app.example"


def settings_from(text):
    return read_section(Settings, tomllib.loads(text), "")


def test_only_our_own_pages_and_listed_origins_get_past_the_cross_site_rule(open_listener):
    listener = open_listener(
        'server.cors = ["https://App.example:443/"]\nserver.public_url = "https://aifu.example/x/"'
    )
    for headers, status in [
        ({"Sec-Fetch-Site": "none"}, 200),
        ({"Sec-Fetch-Site": "same-origin", "Origin": listener.url}, 200),
        ({"Origin": listener.url}, 200),
        ({"Origin": "https://aifu.example"}, 200),
        ({"Sec-Fetch-Site": "cross-site", "Origin": APP}, 200),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Origin": "https://127.0.0.1:1"}, 403),
        ({"Origin": f"{APP}.other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-origin", "Origin": "https://other.example", "Upgrade": "websocket"}, 403),
    ]:
        assert listener.get("/", listener.bearer(), headers).status_code == status, headers


def test_a_listed_origin_gets_cors_headers_and_no_other_does(open_listener):
    listener = open_listener(f'server.cors = ["{APP}"]')
    allowed = listener.client.options("/", headers={"Origin": APP, "Access-Control-Request-Headers": "authorization"})
    assert (allowed.status_code, allowed.headers["Access-Control-Allow-Headers"]) == (204, "authorization")
    challenged = listener.get(headers={"Origin": APP})
    assert challenged.headers["Access-Control-Allow-Origin"] == APP
    assert "AIFU-Sequence" in challenged.headers["Access-Control-Expose-Headers"]
    refused = listener.client.options("/", headers={"Origin": "https://other.example"})
    assert refused.status_code == 403 and "Access-Control-Allow-Origin" not in refused.headers


@pytest.mark.parametrize(("mode", "offered"), [("cors", 1), ("same-origin", 1), ("navigate", 3)])
def test_a_fetch_from_our_own_page_opens_no_password_dialog(listener, mode, offered):
    reply = listener.get(headers={"Sec-Fetch-Site": "same-origin", "Sec-Fetch-Mode": mode})
    assert len(reply.headers.get_list("WWW-Authenticate")) == offered


def test_a_token_may_come_as_a_websocket_subprotocol_and_then_decides(listener):
    protocols = {
        "Sec-WebSocket-Protocol": f"aifu, aifu.bearer.{listener.authenticator.issue(listener.one.caller, instance='i')}"
    }
    assert listener.get(headers=protocols, auth=("two", listener.password)).json()["instance"] == "i"
    assert listener.get(headers={"Sec-WebSocket-Protocol": "aifu, aifu.bearer.x"}).status_code == 401


def test_forwarded_headers_are_believed_only_as_far_as_listed_proxies_wrote_them(open_listener):
    listener = open_listener('server.proxies = ["127.0.0.1", "10.0.0.0/8"]')
    for forwarded, client in [
        ("198.51.100.1, 192.0.2.1, 10.1.1.1", "192.0.2.1"),
        ("[2001:DB8::1]:4711", "2001:db8::1"),
        ("::ffff:192.0.2.1", "192.0.2.1"),
        ("192.0.2.1, unknown", "127.0.0.1"),
    ]:
        assert listener.get("/", listener.bearer(), {"X-Forwarded-For": forwarded}).json()["address"] == client
    assert listener.get("/", listener.bearer(), {"X-Forwarded-Proto": "http"}).json()["base"].startswith("http://")


def test_forwarded_headers_from_anyone_else_are_ignored(listener):
    answer = listener.get("/", listener.bearer(), {"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "http"}).json()
    assert (answer["address"], answer["base"]) == ("127.0.0.1", listener.url)


def test_a_host_header_that_is_no_host_never_reaches_a_url(listener):
    for host in ("a/b", "a@b", "a:99999", "[1]"):
        assert listener.get("/", listener.bearer(), {"Host": host}).status_code == 400


def test_anonymous_access_is_for_direct_requests_to_localhost(open_listener):
    listener = open_listener('auth.anonymous = "one"')
    assert listener.get().json()["name"] == listener.get(headers={"Host": "[::1]:1"}).json()["name"] == "one"
    assert listener.get(auth=("two", listener.password)).json()["name"] == "two"
    assert listener.get(auth=("one", "wrong")).status_code == 401
    assert listener.get(headers={"Host": "localhost.rebound.example"}).status_code == 401
    assert listener.get(headers={"X-Forwarded-For": "192.0.2.1"}).status_code == 401
    assert listener.get(headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403
    assert listener.get("/?scope=admin").status_code == 403


async def test_anonymous_access_needs_an_account_that_exists(tmp_path):
    authenticator = Authenticator(settings_from('auth.anonymous = "onne"'), Home(tmp_path))
    authenticator.accounts.add("one", "secret")
    with pytest.raises(Misconfigured, match=r"anonymous.*Did you mean 'one'"):
        await authenticator.start()
    await authenticator.close()


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('server.host = "0.0.0.0"\ntls.enabled = false', "--no-tls"),
        ('server.host = ""\ntls.enabled = false', "--no-tls"),
        ('server.host = "::"\nauth.anonymous = "one"', "anonymous"),
        ('server.proxies = ["127.0.0.1"]\nauth.anonymous = "one"', "anonymous"),
        ('server.proxies = ["nginx"]', "proxies"),
        ('server.proxies = ["0.0.0.0/0"]', "proxies"),
        ('server.cors = ["*"]', "cors"),
        ('server.cors = ["https://app.example/page"]', "cors"),
        ('server.public_url = "https://me:secret@aifu.example"', "public_url"),
        ('tls.cert = "a.pem"', "key"),
        ('tls.enabled = false\ntls.client_ca = "ca.pem"', "client_ca"),
        ('auth.oidc = {issuer = "http://id.example", audience = "aifu"}', "https"),
        ('auth.oidc = {issuer = "https://id.example", audience = ""}', "audience"),
        ('auth.schemes = ["basic"]\nauth.oidc = {issuer = "https://id.example", audience = "aifu"}', "bearer"),
    ],
)
def test_unsafe_or_senseless_settings_are_refused_by_name(text, named):
    with pytest.raises(Misconfigured, match=named):
        check_exposure(settings_from(text))


@pytest.mark.parametrize(
    "text",
    [
        'server.host = "0.0.0.0"',
        'server.host = "0.0.0.0"\ntls.enabled = false\nserver.proxies = ["10.0.0.0/24"]',
        'server.host = "::1"\ntls.enabled = false\nauth.anonymous = "one"',
        'server.host = "LocalHost"\ntls.enabled = false',
    ],
)
def test_safe_settings_pass(text):
    assert check_exposure(settings_from(text)) is None
