"""The address rule as a pure function; everything that connects goes to loopback sites of the test's own."""

import asyncio
import contextlib
import gzip
import socket
from ipaddress import ip_address

import aiohttp
import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from aifu_server.home import Home
from aifu_server.model.errors import FetchFailed, Misconfigured, Refused, TooLarge
from aifu_server.security.addresses import is_public
from aifu_server.security.certificates import ServerTls
from aifu_server.security.outbound import Outbound
from aifu_server.settings import OutboundSettings, TlsSettings

NOT_PUBLIC = """
    0.0.0.0 10.0.0.1 100.64.0.1 127.0.0.1 169.254.0.1 172.16.0.1 192.0.0.9 192.168.0.1 198.18.0.1 224.0.0.1 240.0.0.1
    255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:127.0.0.1 ::ffff:100.64.0.1 64:ff9b::7f00:1 64:ff9b:1::1 2002:7f00:1::
    2001::1 2001:db8::1 fc00::1 fe80::1 fec0::1 ff0e::1
"""


def redirect(location, status=302):
    return lambda _: web.Response(status=status, headers={"Location": location, "Set-Cookie": "a=b"})


def hello(_):
    return web.Response(text="hello")


@pytest.fixture
async def allowing():
    async with contextlib.AsyncExitStack() as stack:

        def make(*entries, **settings):
            outbound = Outbound(OutboundSettings(allow=list(entries), **settings))
            stack.push_async_callback(outbound.close)
            return outbound

        yield make


@pytest.fixture
async def site(open_site):
    site = await open_site()
    site.pages["/hello"] = hello
    return site


def test_only_global_unicast_addresses_are_public():
    assert [each for each in NOT_PUBLIC.split() if is_public(ip_address(each))] == []
    assert all(is_public(ip_address(each)) for each in ("9.9.9.9", "::ffff:9.9.9.9", "64:ff9b::909:909", "2620:fe::fe"))


def test_check_refuses_by_form_and_literal_address():
    outbound = Outbound(OutboundSettings(allow=["Files.example.", "127.0.0.1:81", "[::1]:81", "fc00::1"]))
    for url in (
        "https://a.example/é ü",
        "HTTP://files.EXAMPLE:9",
        "http://[0::1]:81",
        "http://[fc00::1]/",
        "https://9.9.9.9",
    ):
        outbound.check(url)
    hosts = "127.1 2130706433 0x7f.0.0.1 0x7f000001 0177.0.0.1 127.0.0.1. ①②⑦.0.0.1 [::1] localhost a.localhost. :1 a:0"
    others = ["http://a.example", "http://127.0.0.1:82", "http://files.example@10.0.0.1", "http://a.files.example"]
    for url in [
        *(f"https://{host}/" for host in hosts.split()),
        *others,
        "file:///a",
        "a.example",
        "https://a/\r\nb",
        "",
    ]:
        with pytest.raises(Refused):
            outbound.check(url)
    Outbound(OutboundSettings(http=True)).check("http://a.example")


@given(st.text(st.sampled_from("[]:@/\\.%#?01a \udc80") | st.characters(), max_size=12))
def test_no_text_gets_plain_http_past_the_check_or_crashes_it(tail):
    with pytest.raises(Refused):
        Outbound(OutboundSettings()).check(f"http://{tail}")


@pytest.mark.parametrize("entry", ["https://a.example", "*.example", "a.example/path", "10.0.0.0/8", ""])
def test_an_allow_entry_that_could_never_match_is_reported(entry):
    with pytest.raises(Misconfigured, match="HOST:PORT"):
        Outbound(OutboundSettings(allow=[entry]))


async def test_a_name_that_resolves_to_a_private_address_is_never_dialled(site, allowing, monkeypatch):
    async def to_loopback(_, host, port=0, family=0):
        return [{"hostname": host, "host": "127.0.0.1", "port": port, "family": socket.AF_INET, "proto": 0, "flags": 0}]

    monkeypatch.setattr(aiohttp.ThreadedResolver, "resolve", to_loopback)
    url, outbound = f"http://files.example:{site.port}/hello", allowing(http=True)
    assert (await allowing("files.example").fetch(url, limit=9)).body == b"hello"
    assert (await outbound.fetch(url, limit=9, trusted=True)).body == b"hello"
    with pytest.raises(Refused, match="not a public address"):
        await outbound.fetch(url, limit=9)
    assert len(site.asked) == 2


async def test_trust_in_a_configured_url_ends_at_its_origin(site, open_site, allowing):
    other = await open_site()
    site.pages |= {"/near": redirect("hello"), "/far": redirect(other.base)}
    assert (await allowing().fetch(f"{site.base}/near", limit=9, trusted=True)).body == b"hello"
    with pytest.raises(Refused, match="not a public address"):
        await allowing().fetch(f"{site.base}/far", limit=9, trusted=True)
    assert not other.asked


async def test_every_redirect_passes_the_policy_and_they_are_few(site, open_site, allowing):
    other, outbound = await open_site(), allowing(site.address)
    site.pages |= {"/near": redirect("hello"), "/far": redirect(other.base), "/file": redirect("file:///a")}
    site.pages["/loop"] = redirect("/loop")
    assert await outbound.fetch(f"{site.base}/near", limit=5) == (b"hello", "text/plain", f"{site.base}/hello")
    for path in ("/far", "/file"):
        with pytest.raises(Refused):
            await outbound.fetch(site.base + path, limit=5)
    assert other.asked == []
    with pytest.raises(FetchFailed, match="redirects"):
        await outbound.fetch(f"{site.base}/loop", limit=5)
    async with outbound.request("GET", f"{site.base}/near", redirects=False) as response:
        assert response.status == 302


@pytest.mark.parametrize(("status", "method", "body"), [(302, "GET", b""), (303, "GET", b""), (307, "POST", b"data")])
async def test_no_credential_follows_a_redirect_to_another_origin(site, open_site, allowing, status, method, body):
    other = await open_site()
    site.pages |= {"/": redirect("/next", 308), "/next": redirect(other.base, status)}
    url, headers = f"http://me:p%40ss@{site.address}", {"x-key": "secret", "Host": "other.example"}
    async with allowing("127.0.0.1").request("POST", url, headers=headers, data=b"data"):
        (second, _), (last, received) = site.asked[1], other.asked[0]
    assert [second.headers[name] for name in ("Authorization", "X-Key", "Host")] == [
        "Basic bWU6cEBzcw==",
        "secret",
        site.address,
    ]
    assert not any(name in last.headers for name in ("Authorization", "X-Key", "Cookie"))
    assert (last.method, received) == (method, body)


async def test_a_url_is_sent_byte_for_byte_and_not_through_a_proxy(site, open_site, allowing, monkeypatch):
    proxy, target = await open_site(), "/a/../%7e%2F//b?sig=a%2fb%3D+c&x=[1]&%41"
    monkeypatch.setenv("http_proxy", proxy.base)
    for tail in (target, "/é ü#part"):
        async with allowing(site.address).request("GET", site.base + tail):
            pass
    assert ([request.raw_path for request, _ in site.asked], proxy.asked) == ([target, "/%C3%A9%20%C3%BC"], [])


async def test_the_limit_counts_inflated_bytes(site, allowing):
    site.pages["/"] = lambda _: web.Response(body=gzip.compress(bytes(10**6)), headers={"Content-Encoding": "gzip"})
    with pytest.raises(TooLarge):
        await allowing(site.address).fetch(site.base, limit=10**5)


async def test_failures_name_their_cause_and_no_secret(site, open_site, allowing, tmp_path):
    async def stall(request):
        response = web.StreamResponse()
        await response.prepare(request)
        await response.write(b"a")
        await asyncio.sleep(60)

    site.pages |= {
        "/stall": stall,
        "/bad": lambda _: web.Response(body=b"x" * 20, headers={"Content-Encoding": "gzip"}),
    }
    untrusted = await open_site(ssl=ServerTls(Home(tmp_path), TlsSettings(), "127.0.0.1").context)
    outbound = allowing("127.0.0.1")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for url, cause, seconds in [
            (f"{site.base}/stall", "within 0.1 s", 0.1),
            (f"{site.base}/bad", "not valid HTTP", 30),
            (f"http://127.0.0.1:{deaf.getsockname()[1]}/", "nothing accepts", 30),
            (f"{untrusted.base}/", "not trusted", 30),
            (f"{site.base}/absent", "404", 30),
        ]:
            with pytest.raises(FetchFailed, match=cause) as failed:
                await outbound.fetch(url.replace("//", "//me:secret@") + "?key=secret", limit=9, seconds=seconds)
            assert "secret" not in failed.value.detail
    assert failed.value.extra == {"status": 404}


async def test_a_header_cannot_smuggle_another(site, allowing):
    with pytest.raises(Refused, match="X-A"):
        async with allowing(site.address).request("GET", site.base, headers={"X-A": "a\r\nX-B: b"}):
            pass
