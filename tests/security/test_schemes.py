"""Basic, Digest and Bearer, with the clients that people use."""

import asyncio
import base64
import hashlib
import json
import random
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from ipaddress import IPv4Address

import aiohttp
import httpx
import jwt
import pytest
import requests
from harness import until

from aifu_server.model.errors import Forbidden, Refused, Unauthenticated
from aifu_server.security import basic, digest
from aifu_server.security.accounts import Accounts
from aifu_server.security.signin import SignIn
from aifu_server.settings import AuthSettings

TARGET = "/a%20b/c%2Fd?x=1,2&y=%C3%A9"


def basic_header(name, password):
    return "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()


def challenges(reply):
    return reply.headers.get_list("WWW-Authenticate")


def nonce_of(reply):
    return re.search('nonce="(.*?)"', challenges(reply)[0])[1]


def digest_header(nonce, password, count=1, uri="/", algorithm="SHA-256", name="one"):
    def hashed(text):
        return hashlib.new(algorithm.replace("-", ""), text.encode()).hexdigest()

    response = hashed(f"{hashed(f'{name}:aifu:{password}')}:{nonce}:{count:08x}:c:auth:{hashed(f'GET:{uri}')}")
    return (
        f'Digest username="{name}", realm="aifu", nonce="{nonce}", uri="{uri}", algorithm={algorithm}, '
        f'qop=auth, nc={count:08x}, cnonce="c", response="{response}"'
    )


def with_curl(door, scheme, name, password):
    login = (
        ["-H", f"Authorization: {door.bearer()}"] if scheme == "bearer" else [f"--{scheme}", "-u", f"{name}:{password}"]
    )
    command = ["curl", "-qsSf", "--noproxy", "*", "--cacert", door.ca, *login, "-d", "hello", door.url + TARGET]
    return json.loads(subprocess.run(command, capture_output=True, check=True, timeout=30).stdout)


def with_requests(door, scheme, name, password):
    with requests.Session() as session:
        session.trust_env = False
        session.auth = {"basic": (name, password), "digest": requests.auth.HTTPDigestAuth(name, password)}.get(scheme)
        headers = {"Authorization": door.bearer()} if scheme == "bearer" else {}
        return session.post(door.url + TARGET, "hello", headers=headers, verify=door.ca).json()


def with_httpx(door, scheme, name, password):
    auth = {"basic": (name, password), "digest": httpx.DigestAuth(name, password)}.get(scheme)
    headers = {} if auth else {"Authorization": door.bearer()}
    return door.client.post(TARGET, content="hello", headers=headers, auth=auth).json()


def with_aiohttp(door, scheme, name, password):
    async def post():
        middlewares = [aiohttp.DigestAuthMiddleware(name, password)] if scheme == "digest" else []
        login = {"basic": basic_header(name, password), "bearer": door.bearer()}.get(scheme)
        async with aiohttp.ClientSession(middlewares=middlewares, headers=login and {"Authorization": login}) as http:
            return await (await http.post(door.url + TARGET, data="hello", ssl=door.trust)).json()

    return asyncio.run(post())


@pytest.mark.parametrize("md5", ["false", "true"])
@pytest.mark.parametrize("client", [with_curl, with_requests, with_httpx, with_aiohttp])
def test_every_client_signs_in_by_every_scheme(open_door, client, md5):
    door = open_door(f"auth.digest_md5 = {md5}")
    door.accounts.add("a@b.example", "größe: 1")
    for scheme in ("basic", "digest"):
        answer = client(door, scheme, "a@b.example", "größe: 1")
        assert (answer.get("name"), answer.get("body")) == ("a@b.example", "hello"), (scheme, answer)
    assert client(door, "bearer", "", "")["name"] == "one"


@pytest.mark.parametrize(
    "authorization",
    [None, "Basic", "Basic ???", "Basic b25l", "Bearer", "Bearer x.y.z", "Digest", "Negotiate x", b"Bearer \xff"],
)
def test_strangers_get_one_challenge_for_each_scheme_with_digest_first(door, authorization):
    reply = door.get(authorization=authorization)
    assert reply.status_code == 401
    assert [each.split()[0] for each in challenges(reply)] == ["Digest", "Basic", "Bearer"]


def test_an_unknown_name_gets_the_same_answer_and_work_as_a_wrong_password(door, monkeypatch):
    hashes, scrypt = [], hashlib.scrypt
    monkeypatch.setattr(
        hashlib, "scrypt", lambda password, **cost: hashes.append(cost["n"]) or scrypt(password, **cost)
    )
    known, unknown = door.get(auth=("one", "wrong")), door.get(auth=("nobody", "wrong"))
    assert (known.status_code, known.text) == (401, unknown.text)
    assert len(hashes) == 2 and hashes[0] == hashes[1]


def test_two_authorization_headers_are_refused(door):
    assert door.client.get("/", headers=[("Authorization", door.bearer())] * 2).status_code == 401


def test_a_scheme_that_is_off_is_neither_offered_nor_accepted(open_door):
    door = open_door('auth.schemes = ["digest"]')
    reply = door.get(auth=("one", door.password))
    assert (reply.status_code, len(challenges(reply))) == (401, 1)
    assert door.get(auth=httpx.DigestAuth("one", door.password)).status_code == 200
    with pytest.raises(Refused, match="schemes"):
        door.bearer()


def test_parallel_sign_ins_share_one_slow_check_which_is_then_remembered(door, monkeypatch):
    checks, check = [], basic.check_password
    monkeypatch.setattr(basic, "check_password", lambda *both: checks.append(time.sleep(0.05)) or check(*both))
    with ThreadPoolExecutor(8) as pool:
        statuses = set(pool.map(lambda _: door.get(auth=("one", door.password)).status_code, range(24)))
    assert (statuses, len(checks)) == ({200}, 1)


def test_accents_match_however_they_are_composed(door):
    door.accounts.add("rene\u0301", "caf\u00e9")
    assert door.get(auth=("ren\u00e9", "cafe\u0301")).json()["name"] == "ren\u00e9"


async def test_parallel_digest_calls_all_pass(door):
    auth = httpx.DigestAuth("one", door.password)
    async with httpx.AsyncClient(verify=door.trust, auth=auth, trust_env=False, timeout=30) as http:
        for _ in range(2):  # first a challenge for each call, then one nonce for all
            replies = await asyncio.gather(*(http.get(door.url) for _ in range(16)))
            assert {reply.status_code for reply in replies} == {200}
    assert not any(reply.history for reply in replies)
    async with aiohttp.ClientSession(middlewares=[aiohttp.DigestAuthMiddleware("one", door.password)]) as http:
        for _ in range(2):
            replies = await asyncio.gather(*(http.get(door.url, ssl=door.trust) for _ in range(16)))
            assert {reply.status for reply in replies} == {200}


def test_counts_may_come_out_of_order_but_never_twice(door):
    nonce = nonce_of(door.get())
    counts = [1, 2, 9, 3, 3, 9, 0xFFFFFFFF, 4]
    statuses = [door.get("/", digest_header(nonce, door.password, count)).status_code for count in counts]
    assert statuses == [200, 200, 200, 200, 401, 401, 200, 401]


def test_a_digest_answer_is_good_for_its_own_path_and_method_only(door):
    header = digest_header(nonce_of(door.get()), door.password)
    assert door.get("/other", header).status_code == 401
    assert door.client.delete("/", headers={"Authorization": header}).status_code == 401
    assert door.get("/", header).status_code == 200


def test_a_stale_nonce_is_answered_with_a_usable_one_if_the_password_was_right(door):
    foreign = digest.Nonces().make()
    assert "stale" not in challenges(door.get("/", digest_header(foreign, "wrong")))[0]
    reply = door.get("/", digest_header(foreign, door.password))
    assert "stale=true" in challenges(reply)[0]
    assert door.get("/", digest_header(nonce_of(reply), door.password)).status_code == 200


def test_nonces_expire_and_a_forgotten_one_cannot_be_replayed(monkeypatch):
    monkeypatch.setattr(digest, "_NONCES_IN_USE", 2)
    now = [0]
    nonces, made = digest.Nonces(lambda: now[0]), []
    for now[0] in (1, 2, 3):
        made.append(nonces.make())
        assert nonces.spend(made[-1], 1)
    assert [nonces.spend(nonce, 2) for nonce in made] == [False, True, True]
    assert not nonces.spend(made[0], 1)
    now[0] = 601 * 10**9
    assert not nonces.spend(made[-1], 3)


@pytest.mark.parametrize(("md5", "status"), [("false", 401), ("true", 200)])
def test_md5_works_only_when_switched_on(open_door, md5, status):
    door = open_door(f"auth.digest_md5 = {md5}")
    header = digest_header(nonce_of(door.get()), door.password, algorithm="MD5")
    assert door.get("/", header).status_code == status


def test_digest_names_may_be_escaped_or_percent_encoded():
    header = digest_header("n", "p").removeprefix("Digest ")
    assert digest.parse(header.replace('"one"', r'"o\ne"')).name == "one"
    assert digest.parse(header.replace('username="one"', "USERNAME*=UTF-8''ren%C3%A9")).name == "rené"
    with pytest.raises(Unauthenticated, match="once"):
        digest.parse(header + ', username="two"')


def mangled_headers(count):
    """Well-formed headers with wrong secrets, damaged at random, and tokens with odd fields."""
    chance = random.Random(7616)
    token = jwt.encode({"sub": "one"}, b"k" * 32, "HS256")
    sound = [digest_header("n", "wrong"), basic_header("one", "wrong"), f"Bearer {token}"]
    odd = [None, 1, True, [], [[]], {}, "", "none", "HS256", "RS256", "\ud800"]
    yield f"Bearer {base64.urlsafe_b64encode(b'[' * 5000).decode()}.e30.e30"
    for _ in range(count):
        header = chance.choice(sound)
        for _ in range(chance.randint(1, 3)):
            at, junk = chance.randrange(len(header) + 1), chance.choices('"\\,= :*%.a0\udcff\0é', k=chance.randrange(4))
            header = header[:at] + "".join(junk) + header[at + chance.randrange(9) :]
        yield header
        fields = {name: chance.choice(odd) for name in chance.sample(["alg", "kid", "crit", "b64", "typ"], 3)}
        yield f"Bearer {base64.urlsafe_b64encode(json.dumps(fields).encode()).decode().rstrip('=')}.e30.e30"


async def test_a_mangled_header_only_ever_fails_to_sign_in(tmp_path):
    accounts = Accounts(tmp_path)
    accounts.add("one", "right")
    sign_in = SignIn(AuthSettings(), accounts)
    await sign_in.start()
    try:
        for number, header in enumerate(mangled_headers(3000)):
            with pytest.raises(Unauthenticated):
                await sign_in.identify(header, str(IPv4Address(number)), "GET", "/")
    finally:
        await sign_in.close()


@pytest.mark.parametrize("text", ["a" * 10**6, 'a="' + "\\a" * 10**6, "a=b," * 10**5, "a" + " " * 10**6], ids=len)
def test_a_huge_digest_header_is_refused_without_hanging(text):
    with pytest.raises(Unauthenticated):
        digest.parse(text)


def test_a_missing_scope_is_forbidden(door):
    assert door.get("/?scope=data", door.bearer(scopes=["data"])).status_code == 200
    assert door.get("/?scope=control", door.bearer(scopes=["data"])).status_code == 403
    assert "'admin'" in door.get("/?scope=admin", auth=("one", door.password)).json()["detail"]


def test_a_token_never_allows_more_than_its_maker(door):
    caller = replace(door.one.caller, expires=time.time() + 60)
    token = door.gate.issue(caller, ttl=9999, instance="i")
    assert jwt.decode(token, options={"verify_signature": False})["exp"] == caller.expires
    narrow = door.get("/", f"Bearer {door.gate.issue(replace(caller, instance='i'))}").json()
    assert (narrow["scopes"], narrow["instance"]) == (["data"], "i")
    for maker, options in [
        (caller, {"scopes": ["admin"]}),
        (caller, {"scopes": ["control"], "instance": "i"}),
        (replace(caller, instance="i"), {"instance": "j"}),
        (replace(caller, scopes=frozenset({"control"})), {"instance": "i"}),
    ]:
        with pytest.raises(Forbidden):
            door.gate.issue(maker, **options)
    for ttl in (0, -1, float("nan"), float("inf")):
        with pytest.raises(Refused, match="ttl"):
            door.gate.issue(caller, ttl=ttl)


def test_a_remembered_token_still_expires(door, monkeypatch):
    token, later = door.bearer(ttl=60), time.time() + 61
    assert door.get("/", token).status_code == 200
    monkeypatch.setattr(time, "time", lambda: later)
    assert "expired" in door.get("/", token).json()["detail"]


def test_forged_tokens_are_refused(door):
    claims = jwt.decode(door.bearer().split()[1], options={"verify_signature": False})
    endless = {key: value for key, value in claims.items() if key != "exp"}
    for token in (
        jwt.encode(claims, None, "none"),
        jwt.encode(claims, b"k" * 32),
        jwt.encode(endless, door.accounts.token_key),
    ):
        assert door.get("/", f"Bearer {token}").status_code == 401


@pytest.mark.parametrize("change", ["new password", "removed and added again"])
def test_an_account_change_ends_its_tokens_streams_and_old_password(door, change):
    token, old = door.bearer(), basic_header("one", door.password)
    assert door.get("/", token).status_code == door.get("/", old).status_code == 200
    assert door.gate.still_valid(door.one.caller)
    if change == "new password":
        door.accounts.set_password("one", "other")
    else:
        door.accounts.remove("one")
        door.accounts.add("one", "other")
    until(lambda: not door.gate.still_valid(door.one.caller))
    assert door.get("/", token).status_code == door.get("/", old).status_code == 401
    assert door.get(auth=httpx.DigestAuth("one", door.password)).status_code == 401
    assert door.get(auth=httpx.DigestAuth("one", "other")).status_code == 200


def test_an_unreadable_accounts_file_changes_nothing_until_it_is_mended(door, caplog):
    whole = door.accounts.file.read_bytes()
    door.accounts.file.write_bytes(b"x" * 4096)
    until(lambda: "accounts.db" in caplog.text)
    assert door.get(auth=("one", door.password)).status_code == 200
    door.accounts.file.write_bytes(whole)
    door.accounts.remove("one")
    until(lambda: not door.gate.still_valid(door.one.caller))
