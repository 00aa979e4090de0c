import asyncio
import base64
from collections import Counter

import httpx
import pytest

from aifu_server.model.errors import Busy
from aifu_server.security import basic, throttle
from aifu_server.security.accounts import Accounts
from aifu_server.security.signin import SignIn
from aifu_server.security.throttle import Throttle
from aifu_server.settings import AuthSettings


@pytest.fixture
async def attempts(tmp_path):
    """Tries passwords all at once, and gives each one's outcome."""
    accounts = Accounts(tmp_path)
    accounts.add("one", "right")
    sign_in = SignIn(AuthSettings(), accounts)
    await sign_in.start()

    async def attempt(passwords, address="192.0.2.1"):
        headers = [f"Basic {base64.b64encode(f'one:{each}'.encode()).decode()}" for each in passwords]
        calls = [sign_in.identify(header, address, "GET", "/") for header in headers]
        return [type(outcome).__name__ for outcome in await asyncio.gather(*calls, return_exceptions=True)]

    yield attempt
    await sign_in.close()


@pytest.mark.parametrize("scheme", [httpx.BasicAuth, httpx.DigestAuth])
def test_guessing_bars_that_address_from_passwords_but_not_from_tokens(open_listener, scheme):
    listener = open_listener('server.proxies = ["127.0.0.1"]')
    right = ("one", listener.password)
    assert listener.get(auth=right).status_code == 200
    assert [listener.get(auth=scheme("one", "wrong")).status_code for _ in range(21)] == [401] * 20 + [429]
    assert 0 < listener.get(auth=right).json()["retry_after"] <= 60
    assert listener.get(auth=httpx.DigestAuth(*right)).status_code == 429
    assert listener.get("/", listener.bearer()).status_code == 200
    assert listener.get(auth=right, headers={"X-Forwarded-For": "192.0.2.1"}).status_code == 200


@pytest.mark.parametrize("guesses", [range(60), range(500), ["same"] * 60], ids=["some", "a flood", "identical"])
async def test_parallel_guesses_do_not_outrun_the_count(attempts, guesses):
    assert Counter(await attempts(guesses)) == {"Unauthenticated": 20, "Busy": len(guesses) - 20}


@pytest.mark.parametrize("guesses", [60, 500])
async def test_a_remembered_password_does_not_stand_out_from_a_flood_of_guesses(attempts, guesses):
    assert await attempts(["right"]) == ["Caller"]
    assert await attempts(["wrong", "right"], "192.0.2.2") == ["Unauthenticated", "Caller"]
    assert (await attempts([*range(guesses), "right"]))[-1] == "Busy"


async def test_guesses_that_find_the_whole_queue_full_count_too(attempts, monkeypatch):
    assert await attempts(["right"]) == ["Caller"]
    monkeypatch.setattr(basic, "_WAITING_IN_ALL", 0)
    assert set(await attempts([*range(20), "right"])) == {"Busy"}


def test_a_hundred_failures_over_many_names_bar_a_whole_ipv6_network_for_the_rest_of_the_minute():
    now = 0
    guard = Throttle(lambda: now)
    for number in range(100):
        guard.check("2001:db8::ffff")
        guard.count_failure(f"2001:db8::{number}", f"name{number}")
    now = 45
    guard.check("2001:db8:0:1::1")
    with pytest.raises(Busy) as barred:
        guard.check("2001:db8::ffff")
    assert barred.value.extra == {"retry_after": 15}
    now = 60
    guard.count_failure("2001:db8::1", "name1")
    guard.check("2001:db8::ffff")


def test_only_so_many_addresses_are_kept(monkeypatch):
    monkeypatch.setattr(throttle, "_SOURCES", 2)
    guard = Throttle()
    for address in ["192.0.2.1"] * 20 + ["192.0.2.2"] * 20 + ["192.0.2.3"]:
        guard.count_failure(address, "one")
    guard.check("192.0.2.1")
    with pytest.raises(Busy):
        guard.check("192.0.2.2")
