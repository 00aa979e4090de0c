"""The other servers: how each is installed and launched. The files beside this one run in their environments."""

import base64
import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from .. import WORKSHOP, Failure
from ..servers import Recipe
from ..wire import HOST, request
from ..workload import CONNECTIONS, JSON, SMALL, TEXT

_HERE = Path(__file__).parent
_AS_JSON = json.dumps({"text": SMALL.text.decode()}).encode()
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(64 << 20)}
"""Real work gets what `aifu serve` sets for itself. Without it, large arrays take twice as long."""


@dataclass(frozen=True)
class Peer:
    package: str
    version: str
    arguments: list[str]
    """For its environment's Python."""
    probe: bytes
    answer: bytes = SMALL.answer
    helpers: tuple[str, ...] = ()
    """Packages that make it faster, or that the work needs."""
    environment: dict[str, str] = field(default_factory=dict)
    requests: dict[str, Callable[[bytes], bytes]] = field(default_factory=dict)

    @property
    def python(self) -> Path:
        return WORKSHOP / self.package / "bin/python"

    def install(self) -> None:
        wanted = [f"{self.package}=={self.version}", *self.helpers]
        stamp = WORKSHOP / self.package / ".installed"
        if stamp.exists() and stamp.read_text().split() == wanted:
            return
        print(f"Installing {wanted[0]} in {stamp.parent}", file=sys.stderr)
        make = [sys.executable, "-m", "venv", str(stamp.parent)]
        fill = [str(self.python), "-m", "pip", "install", "--quiet", *wanted]
        if subprocess.run(make).returncode or subprocess.run(fill).returncode:
            raise Failure(f"{wanted[0]} could not be installed, for the reason above. --rows can leave the peers out.")
        stamp.write_text("\n".join(wanted))

    def recipe(self, template: object, folder: Path) -> Recipe:
        environment = {
            "HOME": str(folder),
            "DO_NOT_TRACK": "1",
            **(_ALLOCATOR if self.requests else {}),
            **self.environment,
        }
        return Recipe([self.python, *self.arguments], self.probe, self.answer, None, {}, environment, self.requests)


def _mosec(stages: str, batch: int = 1) -> Peer:
    flags = ["--address", HOST, "--timeout", "10000", "--log-level", "error", "--port"]
    probe = request("POST", "/inference", TEXT, SMALL.text)
    return Peer("mosec", "0.9.8", [f"{_HERE}/serve_mosec.py", stages, str(batch), *flags], probe)


def _litserve(script: str, probe: bytes, answer: bytes, **requests: Callable[[bytes], bytes]) -> Peer:
    return Peer("litserve", "0.2.19", [f"{_HERE}/{script}"], probe, answer, ("numpy", "pillow"), requests=requests)


def _bentoml(service: str, probe: bytes, answer: bytes, **requests: Callable[[bytes], bytes]) -> Peer:
    arguments = ["-m", "bentoml", "serve", service, "--working-dir", str(_HERE), "--host", HOST, "--port"]
    helpers, environment = ("httptools", "uvloop", "pillow"), {"BENTOML_DO_NOT_TRACK": "true"}
    return Peer("bentoml", "1.4.40", arguments, probe, answer, helpers, environment, requests)


PEERS = {
    "mosec, one worker": _mosec("one"),
    "mosec, three stages": _mosec("three"),
    # Half the connections, so that one batch fills while the other is worked on.
    "mosec, one worker, batched": _mosec("one", CONNECTIONS // 2),
    "mosec, three stages, batched": _mosec("three", CONNECTIONS // 2),
    "KServe": Peer(
        "kserve",
        "0.21.0",
        [f"{_HERE}/serve_kserve.py", "--enable_grpc", "false", "--enable_latency_logging", "false", "--http_port"],
        request("POST", "/v1/models/chain:predict", TEXT, SMALL.text),
    ),
    "LitServe": _litserve("serve_litserve.py", request("POST", "/predict", JSON, _AS_JSON), b'"%b"' % SMALL.answer),
    "LitServe, photo": _litserve(
        "serve_litserve_photo.py",
        request("GET", "/health", {}),
        b"ok",
        photo=lambda photo: request("POST", "/predict", JSON, b'{"photo": "%b"}' % base64.b64encode(photo)),
    ),
    "BentoML": _bentoml("serve_bentoml:Chain", request("POST", "/predict", JSON, _AS_JSON), SMALL.answer),
    "BentoML, real work": _bentoml(
        "serve_bentoml_real:Real",
        request("GET", "/readyz", {}),
        b"\n",
        records=lambda batch: request("POST", "/records", JSON, b'{"batch": %b}' % batch),
        tokens=lambda prompt: request("POST", "/tokens", JSON, b'{"prompt": "%b"}' % prompt),
    ),
    "DBOS": Peer(
        "dbos",
        "3.9.0",
        [f"{_HERE}/serve_dbos.py"],
        request("POST", "/", TEXT, SMALL.text),
        helpers=("aiohttp", "uvloop"),
    ),
}
