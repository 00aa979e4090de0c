"""What the server sends for /console. No browser is needed."""

import re
from pathlib import Path
from urllib.parse import urljoin

import pytest
from harness import ok

from aifu_server.web import console

STATIC = Path(console.__file__).parent / "static"
STRANGER = {"Authorization": ""}


@pytest.mark.parametrize("path", ["/console", "/console/"])
def test_the_page_and_all_that_it_links_to_are_served_without_signing_in(server, path):
    page = ok(server.http.get(path, headers=STRANGER))
    assert page.headers["Content-Type"] == "text/html; charset=utf-8"
    links = re.findall(r'(?:src|href)="([^#"]+)"', page.text)
    assert len(links) >= 4
    for link in links:
        assert urljoin(f"/behind/a/proxy{path}", link).startswith("/behind/a/proxy/console/")
        ok(server.http.get(urljoin(path, link), headers=STRANGER))
    head = ok(server.http.head(path, headers=STRANGER))
    assert (head.content, head.headers["Content-Length"]) == (b"", str(len(page.content)))


@pytest.mark.parametrize("path", ["/console", "/console/app.js", "/console/icon.svg"])
def test_the_policy_allows_nothing_inline_or_foreign_and_no_framing(server, path):
    headers = ok(server.http.get(path)).headers
    policy = dict(rule.split(" ", 1) for rule in headers["Content-Security-Policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == policy["base-uri"] == "'none'"
    assert policy["script-src"] == policy["style-src"] == policy["connect-src"] == "'self'"
    assert (policy["require-trusted-types-for"], policy["trusted-types"]) == ("'script'", "'none'")
    assert headers["X-Content-Type-Options"] == "nosniff"


@pytest.mark.parametrize("name", ["__init__.py", "..%2F__init__.py", "..%2Fstatic%2Fapp.js", "absent.js", "%00.js"])
def test_only_the_consoles_own_files_are_served(server, name):
    ok(server.http.get(f"/console/{name}"), 404)


def test_no_script_or_style_names_another_host():
    sources = [*STATIC.glob("*.js"), *STATIC.glob("*.css")]
    assert sources
    assert [path.name for path in sources if re.search(r"\w://|@import|url\(['\"]?//", path.read_text())] == []
