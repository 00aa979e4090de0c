"""A caller of the VESTA gateway, and a home for it to call."""

from harness import ok, until
from manual import blocks

TOKEN, OTHER_TOKEN = "replace-this-token", "and-this-one"
DOCUMENTED = blocks("docs/vesta.md", "toml")[0]
UNFINISHED = ("PENDING", "RECEIVED", "STARTED", "PROGRESS", "STORING", "RETRY")

MODULES = f"""
import configparser
import json
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aifu_server import Context, Reject, aim

{blocks("docs/vesta.md", "python")[0]}

ERRORS = [configparser.NoSectionError, TypeError, UnicodeError, Reject, socket.gaierror, FileNotFoundError, KeyError]
ERRORS += [RuntimeError, IndexError, NoTranscript]


@aim
def raises(kind: str) -> str:
    raise next(each for each in ERRORS if each.__name__ == kind)("secret")


@aim(replicas=1)
def steps(path: str, context: Context) -> str:
    while not Path(path + ".end").exists() and not context.cancelled:
        if Path(path + ".report").exists():
            context.progress(0.29)
        time.sleep(0.01)
    return path


@aim
def once(path: str) -> str:
    if not Path(path).exists():
        Path(path).touch()
        raise KeyError(path)
    return "mended"


@aim(outputs=("Text", "Number", "Data"))
def kinds(text: str, number: int, data: bytes | None = None) -> tuple[str, int, bytes | None]:
    return text, number, data


@aim
def same(value: Any) -> Any:
    return value


@aim
def each(values: list[Any]) -> Iterator[Any]:
    yield from values
"""

SERVICES = """
[gateways.vesta.services]
raises = { workflow = "raises", inputs.kind = "Kind", outputs.out = "Output" }
steps = { workflow = "steps", inputs.path = "Path", outputs.out = "Output", version = "2.0" }
once = { workflow = "once", inputs.path = "Path", outputs.out = "Output", retries = 1, retry_delay = 0 }
patient = { workflow = "shout", inputs.text = "Text", outputs.loud = "Loud", retries = 1 }
same = { workflow = "same", inputs.value = "Value", annotations = "Output", annotation_id = "mine" }
each = { workflow = "each", inputs.values = "Values", annotations = "Output" }
words = { workflow = "words", inputs.text = "Text", outputs.words = "Word" }
doze = { workflow = "doze", inputs.seconds = "Seconds", outputs.out = "Output" }
pair = { workflow = "shout", document = "Text", inputs.end_url = "Suffix", outputs.loud = "Loud" }

[gateways.vesta.services.kinds]
workflow = "kinds"
inputs = { text = "Text", number = { port = "Number", default = 7 }, data = "Data" }
outputs = { text = "Text", number = "Number", data = "Data" }
info.synopsis = "<b>&"
"""


def home(site, before="", options=""):
    """The arguments of a `Server`. `options` are further keys of the gateway's table."""
    documented = DOCUMENTED.replace("https://vesta.example", site.url).replace("tokens =", f"{options}\ntokens =")
    return {"settings": before + documented + SERVICES, "files": {"store/annotating.py": MODULES}}


class Caller:
    def __init__(self, server, token=TOKEN):
        self.server, self.token = server, token

    def ask(self, method, path, headers=None, **options):
        headers = {"Authorization": self.token, "Accept": "application/json", **(headers or {})}
        return self.server.http.request(method, f"/vesta/{path}", headers=headers, **options)

    def get(self, path):
        return ok(self.ask("GET", path)).json()

    def submit(self, path, **options):
        return ok(self.ask("POST", path, **options)).json()["uuid"]

    def status(self, job, action="status"):
        body = self.get(f"{action}?uuid={job}")
        assert body.keys() == {"uuid", "status", "result"} and body["uuid"] == job
        return body["status"], body["result"]

    def reaches(self, job, state):
        """Its result then."""
        return until(lambda: (found := self.status(job))[0] == state and found)[1]

    def ended(self, job):
        return until(lambda: (found := self.status(job))[0] not in UNFINISHED and found, 90)

    def run(self, path, **options):
        return self.ended(self.submit(path, **options))


def fault(response):
    return response.status_code, response.json()["vesta"]["code"]
