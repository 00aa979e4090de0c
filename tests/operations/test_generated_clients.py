"""The real generators make clients from /openapi.json, and those clients call a real server."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from harness import Server, ok
from manual import needs

pytestmark = pytest.mark.install

STORE = '''
import datetime, enum
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal
import numpy as np
from pydantic import BaseModel, Field
from aifu_server import PortType, Reject, aim

class Tone(enum.Enum):
    CALM = "calm"
    LOUD = "loud"

class Tree(BaseModel):
    title: str
    default: int = 7
    tone: Tone = Tone.CALM
    children: list["Tree"] = []

class Cat(BaseModel):
    kind: Literal["cat"]

class Dog(BaseModel):
    kind: Literal["dog"]
    tricks: int = 0

class Owner(BaseModel):
    pet: Cat | Dog = Field(discriminator="kind")

@dataclass
class Box:
    width: int
    label: str | None = None
    height: float = 1.5

@aim
def shout(text: str, times: int = Field(default=2, le=5), mode: Literal["upper", "lower"] = "upper") -> str:
    """Repeats a "text" \\\\ loudly. */"""
    if not text:
        raise Reject("the text is empty")
    return getattr(text, mode)() * times

@aim
def words(text: str) -> Iterator[str]:
    yield from text.split()

@aim(outputs=("Tree", "Area"))
def grow(tree: Tree, box: Box) -> tuple[Tree, float]:
    return Tree(title="root", children=[tree]), box.width * box.height

@aim(name="kinds.v1")
def kinds(
    data: bytes,
    day: datetime.date,
    owner: Owner,
    trees: list[Tree],
    scores: dict[str, float],
    tensor: np.ndarray,
    points: Annotated[np.ndarray, PortType(dtype="float32", shape=(None, 2))],
    either: int | str = 1,
    anything: dict | None = None,
) -> list[str]:
    return [str(each) for each in (data, day, owner.pet.kind, len(trees), scores, tensor.shape, points.shape, either)]

@aim
def nothing() -> None: ...
'''

PYTHON = """
import datetime, importlib, io, pkgutil, ssl, sys
import aifu_client
from aifu_client.api.controllers import create_controller
from aifu_client.api.exchanges import exchange
from aifu_client.api.instances import start
from aifu_client.api.jobs import get_job, submit_job
from aifu_client.api.ports import receive, send
from aifu_client.api.run import run_grow, run_kinds_v1, run_shout, run_words
from aifu_client.models import *
from aifu_client.types import File

for module in pkgutil.walk_packages(aifu_client.__path__, "aifu_client."):
    importlib.import_module(module.name)
url, token, ca = sys.argv[1:]
client = aifu_client.AuthenticatedClient(url, token=token, verify_ssl=ssl.create_default_context(cafile=ca))

assert run_shout.sync(client=client, body=ShoutRequest(ShoutInputs(text="a"))).outputs.output == "AA"
assert run_shout.sync(client=client, body=ShoutRequest(ShoutInputs(text=""))).kind == "ModuleRejected"
assert run_words.sync(client=client, body=WordsRequest(WordsInputs(text="a b"))).outputs.output == ["a", "b"]
inputs = GrowInputs(tree=GrowTree(title="a"), box=GrowInputsBox(width=2))
grown = run_grow.sync(client=client, body=GrowRequest(inputs))
assert (grown.outputs.area, grown.outputs.tree.children[0].default) == (3, 7)
inputs = KindsV1Inputs.from_dict({
    "data": "YQ==", "day": "2020-01-02", "owner": {"pet": {"kind": "dog"}}, "trees": [{"title": "a"}],
    "scores": {"a": 1.5}, "tensor": [[[1]]], "points": [[1, 2]], "either": "x",
})
assert inputs.day == datetime.date(2020, 1, 2)
answer = run_kinds_v1.sync(client=client, body=KindsV1Request(inputs))
assert answer.outputs.output == ["b'a'", "2020-01-02", "dog", "1", "{'a': 1.5}", "(1, 1, 1)", "(1, 2)", "x"], answer

cid = create_controller.sync(client=client).id
wid = start.sync("AIFU", cid, client=client, body=StartBody(workflow="shout")).id
answer = exchange.sync("AIFU", cid, wid, client=client, body=Inputs.from_dict({"inputs": {"text": "b"}}))
assert answer.outputs["Output"] == "BB"
send.sync("AIFU", cid, wid, "text", client=client, body=File(io.BytesIO(b"d")))
as_json = client.with_headers({"Accept": "application/json"})
assert receive.sync("AIFU", cid, wid, "Output", client=as_json, wait=30) == "DD"
job = submit_job.sync(client=client, body=Submission.from_dict({"workflow": "shout", "inputs": {"text": "c"}}))
assert get_job.sync(job.id, client=client, wait=30).outputs["Output"] == "CC"
"""

TYPESCRIPT = """
import createClient from "openapi-fetch";
import type { paths } from "./aifu.js";

declare const process: { argv: string[] };
const [baseUrl, token] = process.argv.slice(2);
const client = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${token}` } });

const shouted = await client.POST("/aifu/v1/run/shout", { body: { inputs: { text: "a" } } });
const text: string | undefined = shouted.data?.outputs.Output;
const grown = await client.POST("/aifu/v1/run/grow", { body: { inputs: { tree: { title: "a" }, box: { width: 2 } } } });
const title: string | undefined = grown.data?.outputs.Tree?.children?.[0].title;
// @ts-expect-error: it is none of the choices
const refused = await client.POST("/aifu/v1/run/shout", { body: { inputs: { text: "a", mode: "other" } } });
const job = await client.POST("/aifu/v1/jobs", { body: { workflow: "shout", inputs: { text: "c" } } });
const params = { path: { job: job.data!.id }, query: { wait: 30 } };
const ended = await client.GET("/aifu/v1/jobs/{job}", { params });
console.log(text, title, refused.response.ok, ended.data?.outputs?.Output);
"""


def run(folder, *command, **environment):
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("home"), files={"store/all.py": STORE}, samples=None) as server:
        server.start()
        for name in ("Problem", "Problem!", "{翻訳}"):  # these must not collide with anything
            ok(server.upload(name, "class -> shout.text", "shout.Output -> 1st"))
        (server.home / "openapi.json").write_bytes(ok(server.http.get("/openapi.json")).content)
        assert "left out" not in server.log
        yield server


def test_openapi_python_client(served, tmp_path):
    # It needs an older httpx than these tests, so it gets an environment of its own.
    run(tmp_path, sys.executable, "-m", "venv", "venv")
    programs = tmp_path / "venv/bin"
    run(tmp_path, programs / "pip", "install", "--quiet", "--no-compile", "openapi-python-client>=0.29,<0.30")
    generate = ["generate", "--path", served.home / "openapi.json", "--meta", "none", "--output-path", "aifu_client"]
    said = run(tmp_path, programs / "openapi-python-client", *generate, PATH=str(programs))
    causes = re.findall(r"^(?:WARNING|Unable|ERROR).*\n\n(.*)", said, re.MULTILINE)
    assert all(re.search("content.type|Missing schema", cause) for cause in causes), (
        said
    )  # it passes over some media types
    assert len(list((tmp_path / "aifu_client/api/run").glob("run_*.py"))) == 8
    run(tmp_path, programs / "python", "-c", PYTHON, served.url, served.token(), served.ca, NO_PROXY="localhost")


def test_openapi_typescript(served, tmp_path):
    needs(shutil.which("npm"), "npm")
    quietly = ["--silent", "--ignore-scripts", "--no-audit", "--no-fund", "--no-update-notifier"]
    run(
        tmp_path,
        "npm",
        "install",
        "--prefix",
        ".",
        *quietly,
        "openapi-typescript@7",
        "openapi-fetch@0.17",
        "typescript@5",
    )
    programs = tmp_path / "node_modules/.bin"
    run(
        tmp_path,
        programs / "openapi-typescript",
        served.home / "openapi.json",
        "-o",
        "aifu.ts",
        REDOCLY_TELEMETRY="off",
    )
    (tmp_path / "main.mts").write_text(TYPESCRIPT)
    run(tmp_path, programs / "tsc", "--strict", "--module", "nodenext", "--target", "es2022", "main.mts")
    said = run(tmp_path, "node", "main.mjs", served.url, served.token(), NODE_EXTRA_CA_CERTS=str(served.ca))
    assert said == "AA a false CC\n"
