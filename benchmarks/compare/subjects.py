"""How aifu and the floor are launched."""

import secrets
import shutil
import ssl
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from . import CHECKOUT, HERE, Failure
from .servers import Recipe, launch
from .wire import request
from .workload import JSON, SMALL, TEXT

ACCOUNT = "bench"
PASSWORD = secrets.token_urlsafe()
RUN = "/aifu/v1/run/"
IN_PROCESSES = "".join(f'modules.{name}.runs = "process"\n' for name in ("strip", "upper", "reverse"))
WITH_DOCUMENTS = "".join(
    f'modules.{name}.settings.documents = "home/documents"\n' for name in ("retrieve", "chat_alone")
)

_AIFU = (sys.executable, "-m", "aifu_server")


class Template:
    """A home that has been served once, with its account and certificates. Each launch gets a copy."""

    def __init__(self, folder: Path) -> None:
        self._home = shutil.copytree(HERE / "home", folder / "template")
        self._command("user", "add", ACCOUNT, "--password-stdin", given=PASSWORD)
        self._headers = {"Authorization": f"Bearer {self._command('token', ACCOUNT, '--ttl', '86400')}"}
        # The authority to trust is made by this very start.
        trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
        first = self._recipe([*_AIFU, "serve", "--home", self._home, "--port"], tls=False)
        with launch(replace(first, tls=trusting), folder) as server:
            server.process.terminate()
            server.process.wait()

    def aifu(self, folder: Path, *, tls: bool, settings: str = "", more: str = "", workers: int = 1) -> Recipe:
        """`more` adds the modules of the `"real work"`, or those with `"models"`."""
        home = shutil.copytree(self._home, folder / "home")
        (home / "aifu.toml").write_text(settings)
        if more == "real work":
            shutil.copytree(HERE / "real_home", home, dirs_exist_ok=True)
            shutil.copy(HERE / "peers/real_work.py", home / "store/_work.py")
        elif more == "models":
            shutil.copytree(CHECKOUT / "store", home / "store/_examples")
            for name in ("MMC-TST-V2.5.json", "chat.toml", "label-photo.toml"):
                shutil.copy(CHECKOUT / "workflows" / name, home / "workflows")
            (home / "documents").mkdir()
            shutil.copy(CHECKOUT / "docs/durability.md", home / "documents")
            (home / "store/_with_models.py").rename(home / "store/with_models.py")
        flags = ["--workers", str(workers), *([] if tls else ["--no-tls"])]
        return replace(self._recipe([*_AIFU, "serve", "--home", home, *flags, "--port"], tls), listeners=workers)

    def floor(self, folder: Path, *, tls: bool) -> Recipe:
        command = [sys.executable, "-P", f"{HERE}/floor.py", "--authorization", self._headers["Authorization"]]
        command += ["--certs", f"{self._home}/certs"] if tls else []
        return self._recipe(command, tls)

    def _recipe(self, command: list[str | Path], tls: bool) -> Recipe:
        probe = request("POST", RUN + "chain", self._headers | TEXT, SMALL.text)
        context = ssl.create_default_context(cafile=self._home / "certs/ca.pem") if tls else None
        return Recipe(command, probe, SMALL.answer, context, self._headers, requests=self._requests())

    def _requests(self) -> dict[str, Callable[[bytes], bytes]]:
        def post(workflow: str, headers: dict[str, str], body: bytes) -> bytes:
            return request("POST", RUN + workflow, self._headers | headers, body)

        return {
            "photo": partial(post, "photo", {"Content-Type": "image/jpeg"}),
            "records": lambda batch: post("records", JSON, b'{"inputs": {"Batch": %b}}' % batch),
            "tokens": partial(post, "tokens", TEXT | {"Accept": "text/event-stream"}),
        }

    def _command(self, *words: str, given: str = "") -> str:
        ran = subprocess.run([*_AIFU, *words, "--home", self._home], input=given, capture_output=True, text=True)
        if ran.returncode:
            raise Failure(f"`aifu {words[0]}` failed:\n{ran.stderr}")
        return ran.stdout.strip()
