"""The other servers: how each is installed and launched. The files beside this one run in their environments."""

import json
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from .. import WORKSHOP, Failure
from ..servers import Recipe
from ..wire import HOST, request
from ..workload import CONNECTIONS, JSON, SMALL, TEXT

_HERE = Path(__file__).parent
_AS_JSON = json.dumps({"text": SMALL.text.decode()}).encode()


@dataclass(frozen=True)
class Peer:
    package: str
    version: str
    arguments: list[str]
    """For its environment's Python."""
    probe: bytes
    answer: bytes = SMALL.answer
    helpers: tuple[str, ...] = ()
    """Packages that make it faster."""
    environment: dict[str, str] = field(default_factory=dict)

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
        environment = {"HOME": str(folder), "DO_NOT_TRACK": "1", **self.environment}
        return Recipe([self.python, *self.arguments], self.probe, self.answer, environment=environment)


def _mosec(stages: str, batch: int = 1) -> Peer:
    flags = ["--address", HOST, "--timeout", "10000", "--log-level", "error", "--port"]
    probe = request("POST", "/inference", TEXT, SMALL.text)
    return Peer("mosec", "0.9.8", [f"{_HERE}/serve_mosec.py", stages, str(batch), *flags], probe)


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
    "LitServe": Peer(
        "litserve",
        "0.2.19",
        [f"{_HERE}/serve_litserve.py"],
        request("POST", "/predict", JSON, _AS_JSON),
        answer=b'"%b"' % SMALL.answer,
    ),
    "BentoML": Peer(
        "bentoml",
        "1.4.40",
        ["-m", "bentoml", "serve", "serve_bentoml:Chain", "--working-dir", str(_HERE), "--host", HOST, "--port"],
        request("POST", "/predict", JSON, _AS_JSON),
        helpers=("httptools", "uvloop"),
        environment={"BENTOML_DO_NOT_TRACK": "true"},
    ),
}
