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


def with_curl(listener, scheme, name, password):
    login = (
        ["-H", f"Authorization: {listener.bearer()}"]
        if scheme == "bearer"
        else [f"--{scheme}", "-u", f"{name}:{password}"]
    )
    command = ["curl", "-qsSf", "--noproxy", "*", "--cacert", listener.ca, *login, "-d", "hello", listener.url + TARGET]
    return json.loads(subprocess.run(command, capture_output=True, check=True, timeout=30).stdout)


def with_requests(listener, scheme, name, password):
    with requests.Session() as session:
        session.trust_env = False
        session.auth = {"basic": (name, password), "digest": requests.auth.HTTPDigestAuth(name, password)}.get(scheme)
        headers = {"Authorization": listener.bearer()} if scheme == "bearer" else {}
        return session.post(listener.url + TARGET, "hello", headers=headers, verify=listener.ca).json()


def with_httpx(listener, scheme, name, password):
    auth = {"basic": (name, password), "digest": httpx.DigestAuth(name, password)}.get(scheme)
    headers = {} if auth else {"Authorization": listener.bearer()}
    return listener.client.post(TARGET, content="hello", headers=headers, auth=auth).json()


def with_aiohttp(listener, scheme, name, password):
    async def post():
        middlewares = [aiohttp.DigestAuthMiddleware(name, password)] if scheme == "digest" else []
        login = {"basic": basic_header(name, password), "bearer": listener.bearer()}.get(scheme)
        async with aiohttp.ClientSession(middlewares=middlewares, headers=login and {"Authorization": login}) as http:
            return await (await http.post(listener.url + TARGET, data="hello", ssl=listener.trust)).json()

    return asyncio.run(post())


@pytest.mark.parametrize("md5", ["false", "true"])
@pytest.mark.parametrize("client", [with_curl, with_requests, with_httpx, with_aiohttp])
def test_every_client_signs_in_by_every_scheme(open_listener, client, md5):
    listener = open_listener(f"auth.digest_md5 = {md5}")
    listener.accounts.add("a@b.example", "größe: 1")
    for scheme in ("basic", "digest"):
        answer = client(listener, scheme, "a@b.example", "größe: 1")
        assert (answer.get("name"), answer.get("body")) == ("a@b.example", "hello"), (scheme, answer)
    assert client(listener, "bearer", "", "")["name"] == "one"


@pytest.mark.parametrize(
    "authorization",
    [None, "Basic", "Basic ???", "Basic b25l", "Bearer", "Bearer x.y.z", "Digest", "Negotiate x", b"Bearer \xff"],
)
def test_strangers_get_one_challenge_for_each_scheme_with_digest_first(listener, authorization):
    reply = listener.get(authorization=authorization)
    assert reply.status_code == 401
    assert [each.split()[0] for each in challenges(reply)] == ["Digest", "Basic", "Bearer"]


def test_an_unknown_name_gets_the_same_answer_and_work_as_a_wrong_password(listener, monkeypatch):
    hashes, scrypt = [], hashlib.scrypt
    monkeypatch.setattr(
        hashlib, "scrypt", lambda password, **cost: hashes.append(cost["n"]) or scrypt(password, **cost)
    )
    known, unknown = listener.get(auth=("one", "wrong")), listener.get(auth=("nobody", "wrong"))
    assert (known.status_code, known.text) == (401, unknown.text)
    assert len(hashes) == 2 and hashes[0] == hashes[1]


def test_two_authorization_headers_are_refused(listener):
    assert listener.client.get("/", headers=[("Authorization", listener.bearer())] * 2).status_code == 401


def test_a_scheme_that_is_off_is_neither_offered_nor_accepted(open_listener):
    listener = open_listener('auth.schemes = ["digest"]')
    reply = listener.get(auth=("one", listener.password))
    assert (reply.status_code, len(challenges(reply))) == (401, 1)
    assert listener.get(auth=httpx.DigestAuth("one", listener.password)).status_code == 200
    with pytest.raises(Refused, match="schemes"):
        listener.bearer()


def test_parallel_sign_ins_share_one_slow_check_which_is_then_remembered(listener, monkeypatch):
    checks, check = [], basic.check_password
    monkeypatch.setattr(basic, "check_password", lambda *both: checks.append(time.sleep(0.05)) or check(*both))
    with ThreadPoolExecutor(8) as pool:
        statuses = set(pool.map(lambda _: listener.get(auth=("one", listener.password)).status_code, range(24)))
    assert (statuses, len(checks)) == ({200}, 1)


def test_accents_match_however_they_are_composed(listener):
    listener.accounts.add("rene\u0301", "caf\u00e9")
    assert listener.get(auth=("ren\u00e9", "cafe\u0301")).json()["name"] == "ren\u00e9"


async def test_parallel_digest_calls_all_pass(listener):
    auth = httpx.DigestAuth("one", listener.password)
    async with httpx.AsyncClient(verify=listener.trust, auth=auth, trust_env=False, timeout=30) as http:
        for _ in range(2):  # first a challenge for each call, then one nonce for all
            replies = await asyncio.gather(*(http.get(listener.url) for _ in range(16)))
            assert {reply.status_code for reply in replies} == {200}
    assert not any(reply.history for reply in replies)
    async with aiohttp.ClientSession(middlewares=[aiohttp.DigestAuthMiddleware("one", listener.password)]) as http:
        for _ in range(2):
            replies = await asyncio.gather(*(http.get(listener.url, ssl=listener.trust) for _ in range(16)))
            assert {reply.status for reply in replies} == {200}


def test_counts_may_come_out_of_order_but_never_twice(listener):
    nonce = nonce_of(listener.get())
    counts = [1, 2, 9, 3, 3, 9, 0xFFFFFFFF, 4]
    statuses = [listener.get("/", digest_header(nonce, listener.password, count)).status_code for count in counts]
    assert statuses == [200, 200, 200, 200, 401, 401, 200, 401]


def test_a_digest_answer_is_good_for_its_own_path_and_method_only(listener):
    header = digest_header(nonce_of(listener.get()), listener.password)
    assert listener.get("/other", header).status_code == 401
    assert listener.client.delete("/", headers={"Authorization": header}).status_code == 401
    assert listener.get("/", header).status_code == 200


def test_a_stale_nonce_is_answered_with_a_usable_one_if_the_password_was_right(listener):
    foreign = digest.Nonces().make()
    assert "stale" not in challenges(listener.get("/", digest_header(foreign, "wrong")))[0]
    reply = listener.get("/", digest_header(foreign, listener.password))
    assert "stale=true" in challenges(reply)[0]
    assert listener.get("/", digest_header(nonce_of(reply), listener.password)).status_code == 200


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
def test_md5_works_only_when_switched_on(open_listener, md5, status):
    listener = open_listener(f"auth.digest_md5 = {md5}")
    header = digest_header(nonce_of(listener.get()), listener.password, algorithm="MD5")
    assert listener.get("/", header).status_code == status


def test_digest_names_may_be_escaped_or_percent_encoded():
    header = digest_header("n", "p").removeprefix("Digest ")
    assert digest.parse(header.replace('"one"', r'"o\ne"')).name == "one"
    assert digest.parse(header.replace('username="one"', "USERNAME*=UTF-8''ren%C3%A9")).name == "rené"
    assert digest.parse(header.replace('username="one"', ', username = "a,b=c" ,')).name == "a,b=c"
    for extra in ('username="two"', 'UserName="two"', "opaque", "opaque="):
        with pytest.raises(Unauthenticated, match="once"):
            digest.parse(f"{header}, {extra}")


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


def test_a_missing_scope_is_forbidden(listener):
    assert listener.get("/?scope=data", listener.bearer(scopes=["data"])).status_code == 200
    assert listener.get("/?scope=control", listener.bearer(scopes=["data"])).status_code == 403
    assert "'admin'" in listener.get("/?scope=admin", auth=("one", listener.password)).json()["detail"]


def test_a_token_never_allows_more_than_its_maker(listener):
    caller = replace(listener.one.caller, expires=time.time() + 60)
    token = listener.authenticator.issue(caller, ttl=9999, instance="i")
    assert jwt.decode(token, options={"verify_signature": False})["exp"] == caller.expires
    narrow = listener.get("/", f"Bearer {listener.authenticator.issue(replace(caller, instance='i'))}").json()
    assert (narrow["scopes"], narrow["instance"]) == (["data"], "i")
    for maker, options in [
        (caller, {"scopes": ["admin"]}),
        (caller, {"scopes": ["control"], "instance": "i"}),
        (replace(caller, instance="i"), {"instance": "j"}),
        (replace(caller, scopes=frozenset({"control"})), {"instance": "i"}),
    ]:
        with pytest.raises(Forbidden):
            listener.authenticator.issue(maker, **options)
    for ttl in (0, -1, float("nan"), float("inf")):
        with pytest.raises(Refused, match="ttl"):
            listener.authenticator.issue(caller, ttl=ttl)


def test_a_remembered_token_still_expires(listener, monkeypatch):
    token, later = listener.bearer(ttl=60), time.time() + 61
    assert listener.get("/", token).status_code == 200
    monkeypatch.setattr(time, "time", lambda: later)
    assert "expired" in listener.get("/", token).json()["detail"]


def test_forged_tokens_are_refused(listener):
    claims = jwt.decode(listener.bearer().split()[1], options={"verify_signature": False})
    endless = {key: value for key, value in claims.items() if key != "exp"}
    for token in (
        jwt.encode(claims, None, "none"),
        jwt.encode(claims, b"k" * 32),
        jwt.encode(endless, listener.accounts.token_key),
    ):
        assert listener.get("/", f"Bearer {token}").status_code == 401


@pytest.mark.parametrize("change", ["new password", "removed and added again"])
def test_an_account_change_ends_its_tokens_streams_and_old_password(listener, change):
    token, old = listener.bearer(), basic_header("one", listener.password)
    assert listener.get("/", token).status_code == listener.get("/", old).status_code == 200
    assert listener.authenticator.still_valid(listener.one.caller)
    if change == "new password":
        listener.accounts.set_password("one", "other")
    else:
        listener.accounts.remove("one")
        listener.accounts.add("one", "other")
    until(lambda: not listener.authenticator.still_valid(listener.one.caller))
    assert listener.get("/", token).status_code == listener.get("/", old).status_code == 401
    assert listener.get(auth=httpx.DigestAuth("one", listener.password)).status_code == 401
    assert listener.get(auth=httpx.DigestAuth("one", "other")).status_code == 200


def test_an_unreadable_accounts_file_changes_nothing_until_it_is_mended(listener, caplog):
    file = listener.home.data() / "accounts.db"
    whole = file.read_bytes()
    file.write_bytes(b"x" * 4096)
    until(lambda: "accounts.db" in caplog.text)
    assert listener.get(auth=("one", listener.password)).status_code == 200
    file.write_bytes(whole)
    listener.accounts.remove("one")
    until(lambda: not listener.authenticator.still_valid(listener.one.caller))
