import re

import httpx
import pytest
from harness import ok

from aifu_server.model.errors import Misconfigured
from aifu_server.web.http.routing import OPEN, Route, Router
from aifu_server.web.routes import all_routes


@pytest.mark.parametrize("scope", [None, "", "everyone"])
def test_a_route_without_a_scope_stops_the_server_from_starting(scope):
    with pytest.raises(Misconfigured, match="GET /new declares no scope"):
        Router([*all_routes(), Route("GET", "/new", scope, print)])


def test_every_route_that_is_not_meant_for_strangers_challenges_them(server):
    with httpx.Client(base_url=server.url, verify=server.tls(), trust_env=False) as stranger:
        for route in all_routes():
            if route.scope == OPEN:
                assert route.pattern.startswith(("/healthz", "/readyz", "/console"))
            else:
                ok(stranger.request(route.method, re.sub(r"\{\w+\}", "x", route.pattern)), 401)


def test_a_fixed_word_goes_before_a_variable_unless_it_leads_nowhere():
    fixed, variable = Route("GET", "/a/b", OPEN, print), Route("GET", "/a/{word}/c", OPEN, print)
    router = Router([fixed, variable])
    assert router.find("GET", "/a/b?x=/c") == (fixed, {})
    assert router.find("GET", "/a/b/c") == (variable, {"word": "b"})
    assert router.find("GET", "/a/..%2F%00/c") == (variable, {"word": "../\0"})
    assert router.find("POST", "/a/b") == ["GET"]
    assert router.find("GET", "/a//c") == []


@pytest.mark.parametrize("word", ["%00", "%ff%fe", "..%2F..", "%ED%A0%80", "é" * 600])
def test_strange_words_in_a_path_are_not_found(server, word):
    instance = server.instance("strip")
    controller = instance.path.partition("/AIW/")[0]
    for path in (f"/MPAI/AIFU/{word}/AIW", f"{controller}/AIW/{word}", f"{instance.path}/Output/{word}", f"/{word}"):
        ok(server.http.get(path), 404)
