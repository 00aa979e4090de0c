"""Implements `aifu demo --chat`, which holds one conversation across a crash of the server."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aifu_server.cli.demo_client import DIM, GREEN, show, step, styled
from aifu_server.cli.demo_server import ACCOUNT, DemoServer, demo_server
from aifu_server.client import Client, Error
from aifu_server.model.errors import Unavailable

DOCUMENTS = {
    "ferry.md": "# The ferry\n\nThe ferry to Gull Island leaves from Pier 4 at 9:15 every morning. "
    "A ticket for the ferry costs 12 euros.\n",
    "museum.md": "# The museum\n\nThe Harbour Museum is closed on Mondays. Entry to the museum costs 7 euros.\n",
    "parking.txt": "Cars can be parked behind the fish market for up to three hours.\n",
}
QUESTION = "When does the ferry to Gull Island leave?"
FOLLOW_UP = "And how much does it cost?"


def chat(settings: Mapping[str, Mapping[str, Any]]) -> None:
    with tempfile.TemporaryDirectory(prefix="aifu-documents-") as folder:
        for name, text in DOCUMENTS.items():
            Path(folder, name).write_text(text, "utf-8")
        with demo_server({**settings, "retrieve": {**settings.get("retrieve", {}), "documents": folder}}) as server:
            print(f"A server is running at {server.url}, with the documents {', '.join(DOCUMENTS)}.")
            step("Ask a question in a session (the first run downloads the models)")
            answer, _ = _ask(server, QUESTION)
            step("Kill the server with SIGKILL, and start it again")
            server.crash_and_restart()
            step("Ask a follow-up in the same session")
            _, history = _ask(server, FOLLOW_UP)
    if history != [{"role": "user", "content": QUESTION}, {"role": "assistant", "content": answer}]:
        raise Unavailable(f"The history was not kept. After the restart, the model was given {history}.")
    step("The history was kept. With the follow-up, the model was given")
    for message in history:
        show(f"{message['role']}: {message['content']}")


def _ask(server: DemoServer, question: str) -> tuple[str, list[dict[str, str]]]:
    """Prints the answer as it streams. Returns it, and the earlier messages that the model was given."""
    print(f"  > {question}", flush=True)
    got: dict[str, list[Any]] = {"Answer": [], "Sources": [], "History": []}
    try:
        with Client(server.url, auth=(ACCOUNT, server.password), ca=server.ca, timeout=None, proxy=False) as client:
            for port, value in client.session("chat", "demo").stream(Question=question, max_tokens=60):
                if port == "Answer":
                    print(styled(value if got[port] else f"  {value}", GREEN), end="", flush=True)
                got.setdefault(port, []).append(value)
    except Error as error:
        raise Unavailable(str(error)) from None
    print(styled(f"\n  (from {', '.join(source['file'] for source in got['Sources'])})", DIM))
    return "".join(got["Answer"]), got["History"]
