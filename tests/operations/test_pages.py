"""Runs the examples of docs/api.md. In each, the comments are what it prints."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from harness import Server
from manual import blocks, needs, text_of

from aifu_server.web.http.problems import STATUSES
from aifu_server.web.http.routing import SIGNED_IN
from aifu_server.web.mpai.lookup import CONTROLLER, INSTANCE
from aifu_server.web.operations.reference import OPERATIONS
from aifu_server.web.routes import API

PAGE = text_of("docs/api.md")
PROGRAMS = {
    "sh": ("curl", ["sh", "-ec"], "# "),
    "python": (sys.executable, [sys.executable, "-c"], "# "),
    "js": ("node", ["node", "--experimental-websocket", "--input-type=module", "-e"], "// "),
}


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("home"), samples=None) as made:
        yield made.start()


@pytest.mark.parametrize("language", PROGRAMS)
def test_the_examples_print_what_the_page_shows(examples, language):
    needed, command, comment = PROGRAMS[language]
    needs(shutil.which(needed), needed)
    code = "".join(blocks("docs/api.md", language))
    shown = [line.removeprefix(comment) for line in code.splitlines() if line.startswith(comment)]
    if language == "js":
        code = "const { URL: url, TOKEN: token } = process.env;\n" + code
    environment = {"URL": examples.url, "TOKEN": examples.token(), "NODE_EXTRA_CA_CERTS": str(examples.ca)}
    environment["PATH"] = os.environ["PATH"]
    ran = subprocess.run(
        [*command, code], cwd=examples.home, env=environment, capture_output=True, text=True, timeout=60
    )
    assert ran.returncode == 0, ran.stderr
    assert shown
    assert ran.stdout.splitlines() == shown


def test_the_page_has_every_route_with_its_scope_and_no_other():
    def short(route):
        path = OPERATIONS[route.method, route.pattern].path or route.pattern
        return f"{route.method} " + path.replace(INSTANCE, "I").replace(CONTROLLER, "C").replace("/MPAI/{prefix}", "P")

    rows = re.findall(r"^\| (`(?:GET|POST|PUT|DELETE) .*?) \| (\w+) \|", PAGE, re.MULTILINE)
    listed = {route: scope for routes, scope in rows for route in re.findall("`(.*?)`", routes)}
    assert listed == {short(route): "any" if route.scope == SIGNED_IN else route.scope for route in API}


def test_the_page_has_every_kind_of_error_under_its_status():
    for kind, status in STATUSES.items():
        assert re.search(rf"^\| {status} \| [^|]*`{kind.__name__}`", PAGE, re.MULTILINE)
