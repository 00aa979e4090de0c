"""Against a loopback issuer with real keys."""

import asyncio
import time
import uuid

import jwt
import pytest
from aiohttp import web
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from harness import until

from aifu_server.security import oidc

KEYS = {"RS256": rsa.generate_private_key(65537, 2048), "ES256": ec.generate_private_key(ec.SECP256R1())}
DISCOVERY = "/.well-known/openid-configuration"


class Issuer:
    def __init__(self, site, open_listener):
        self.site, self._open_listener, self.published = site, open_listener, ["RS256"]
        site.pages[DISCOVERY] = lambda _: web.json_response({"issuer": site.base, "jwks_uri": f"{site.base}/keys"})
        site.pages["/keys"] = lambda _: web.json_response({"keys": [{"kty": "new"}, *map(self._jwk, self.published)]})

    def serve(self, claim="sub"):
        self.listener = self._open_listener(
            f'[auth.oidc]\nissuer = "{self.site.base}"\naudience = "aifu"\naccount_claim = "{claim}"'
        )

    def token(self, algorithm="RS256", key=None, kid=None, **changes):
        now = int(time.time())
        claims = {"iss": self.site.base, "aud": "aifu", "sub": "one", "iat": now + 3, "exp": now + 60, **changes}
        present = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(present, key or KEYS[algorithm], algorithm, {"kid": kid or algorithm})

    async def call(self, token):
        return await asyncio.to_thread(self.listener.get, "/", f"Bearer {token}")

    @staticmethod
    def _jwk(algorithm):
        return {**jwt.get_algorithm_by_name(algorithm).to_jwk(KEYS[algorithm].public_key(), True), "kid": algorithm}


@pytest.fixture
async def issuer(open_site, open_listener):
    return Issuer(await open_site(), open_listener)


async def test_the_issuers_token_signs_in_the_account_that_it_names_with_no_more_than_its_scopes(issuer):
    issuer.serve()
    answer = (await issuer.call(issuer.token(scope="openid"))).json()
    assert (answer["name"], answer["scopes"]) == ("one", ["control", "data", "publish"])
    assert (await issuer.call(issuer.token(scope="openid data admin"))).json()["scopes"] == ["data"]
    assert (await issuer.call(issuer.listener.bearer().split()[1])).status_code == 200


async def test_scopes_narrow_the_account_in_each_form_that_issuers_send(issuer):
    issuer.serve()
    for claims in [
        {"scp": "openid data"},
        {"scp": ["openid", "data"]},
        {"scope": ["data"]},
        {"scope": "x", "scp": "data"},
    ]:
        assert (await issuer.call(issuer.token(**claims))).json()["scopes"] == ["data"], claims


async def test_tokens_that_do_not_fit_are_refused(issuer):
    issuer.published.append("ES256")
    issuer.serve()
    for changes in [
        {"aud": "other"},
        {"aud": None},
        {"iss": "https://other.example"},
        {"exp": None},
        {"exp": 1},
        {"exp": []},
        {"iat": 1},
        {"sub": "nobody"},
        {"sub": None},
        {"scp": {"data": True}},
        {"scope": [["data"]]},
        {"algorithm": "ES256", "key": ec.generate_private_key(ec.SECP256R1())},
        {"algorithm": "HS256", "key": b"k" * 32, "kid": "RS256"},
        {"algorithm": "ES256", "kid": "RS256"},
    ]:
        assert (await issuer.call(issuer.token(**changes))).status_code == 401, changes


async def test_an_email_address_counts_only_once_verified(issuer):
    issuer.serve("email")
    issuer.listener.accounts.add("a@b.example", "unused")
    assert (await issuer.call(issuer.token(email="a@b.example"))).status_code == 401
    assert (await issuer.call(issuer.token(email="a@b.example", email_verified=True))).json()["name"] == "a@b.example"


async def test_a_new_key_works_at_once_and_ends_the_withdrawn_one(issuer):
    issuer.serve()
    old = issuer.token()
    assert (await issuer.call(old)).status_code == 200
    issuer.published[:] = ["ES256"]
    assert (await issuer.call(issuer.token("ES256"))).status_code == 200
    assert (await issuer.call(old)).status_code == 401


async def test_a_withdrawn_key_ends_with_no_other_token_coming(issuer, monkeypatch):
    monkeypatch.setattr(oidc, "_REFRESH_SECONDS", 0.02)
    issuer.serve()
    token = issuer.token()
    assert (await issuer.call(token)).status_code == 200
    issuer.published.clear()
    await asyncio.to_thread(until, lambda: issuer.listener.get("/", f"Bearer {token}").status_code == 401)


async def test_invented_key_ids_do_not_make_us_flood_the_issuer(issuer, monkeypatch):
    monkeypatch.setattr(oidc, "_PAUSE_SECONDS", 3600)
    issuer.serve()
    for number in range(10):
        assert (await issuer.call(issuer.token("ES256", kid=str(number)))).status_code == 401
    assert [request.path for request, _ in issuer.site.asked].count("/keys") == 2


async def test_an_outage_is_unavailable_for_unknown_keys_only_and_heals(issuer, monkeypatch):
    monkeypatch.setattr(oidc, "_PAUSE_SECONDS", 0)
    discovery = issuer.site.pages.pop(DISCOVERY)
    issuer.serve()
    assert (await issuer.call(issuer.token())).status_code == 503
    issuer.site.pages[DISCOVERY] = discovery
    assert (await issuer.call(issuer.token())).status_code == 200
    issuer.site.pages["/keys"] = lambda _: web.Response(text="<html>")
    assert (await issuer.call(issuer.token("ES256"))).status_code == 503
    assert (await issuer.call(issuer.token(sub="two"))).status_code == 200


async def test_an_issuer_that_calls_itself_something_else_is_not_believed(issuer, caplog):
    document = {"issuer": "https://other.example", "jwks_uri": f"{issuer.site.base}/keys"}
    issuer.site.pages[DISCOVERY] = lambda _: web.json_response(document)
    issuer.serve()
    assert (await issuer.call(issuer.token())).status_code == 503
    assert "https://other.example" in caplog.text


def shaped_by(provider, now):
    """The account's name, the claims as that provider documents them, and the scopes that they leave."""
    everything = ["control", "data", "publish"]
    entra = {"iat": now - 300, "nbf": now - 300, "scp": "data User.Read", "ver": "2.0"}
    entra["groups"] = [str(uuid.UUID(int=number)) for number in range(200)]
    return {
        "Entra ID": ("AAAAAAAAAAAAAAAAAAAAAIkzqFVrSaSaFHy782bbtaQ", entra, ["data"]),
        "Okta": ("ada@example.org", {"scp": ["openid", "control", "data"], "ver": 1}, ["control", "data"]),
        "Keycloak": (str(uuid.UUID(int=1)), {"aud": ["aifu", "account"], "scope": "profile email"}, everything),
        "Kubernetes": ("system:serviceaccount:ml:worker", {"aud": ["aifu"], "kubernetes.io": {}}, everything),
        "GitHub Actions": ("repo:acme/shop:ref:refs/heads/main", {"nbf": now - 300}, everything),
        "with the audience before each scope": ("robot", {"scope": "aifu/Data,aifu/publish"}, ["data", "publish"]),
    }[provider]


@pytest.mark.parametrize(
    "provider", ["Entra ID", "Okta", "Keycloak", "Kubernetes", "GitHub Actions", "with the audience before each scope"]
)
async def test_a_providers_token_signs_in_a_new_account(issuer, provider):
    issuer.serve()
    name, claims, scopes = shaped_by(provider, int(time.time()))
    issuer.listener.accounts.add(name, "unused")
    answer = (await issuer.call(issuer.token(sub=name, **claims))).json()
    assert (answer["name"], answer["scopes"]) == (name, scopes)


@pytest.mark.parametrize("change", ["new password", "removed and added again"])
async def test_a_token_from_before_a_withdrawal_ends_for_good(issuer, change):
    issuer.serve()
    accounts, token = issuer.listener.accounts, issuer.token(iat=int(time.time()) - 60)
    assert (await issuer.call(token)).status_code == 200
    if change == "new password":
        accounts.set_password("one", "another")
    else:
        accounts.remove("one")
        accounts.add("one", "another")
    await asyncio.to_thread(until, lambda: "older than" in issuer.listener.get("/", f"Bearer {token}").text)
    assert (await issuer.call(issuer.token())).status_code == 200
