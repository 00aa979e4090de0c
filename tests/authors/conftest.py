import logging

import pytest
from harness import Server

STORE = """
    import datetime
    from collections.abc import Iterator
    from dataclasses import dataclass
    from typing import Literal

    from pydantic import BaseModel, Field, SecretStr

    from aifu_server import Reject, aim

    class Login(BaseModel):
        tags: list[str]
        key: SecretStr

    @aim
    def clip(text: str, limit: int = Field(default=100, le=100)) -> str: return text[:limit]
    @aim(outputs=("Short", "Long"))
    def route(text: str) -> tuple[str | None, str | None]: return (text, None) if len(text) < 5 else (None, text)
    @aim(outputs=("Head", "Tail"))
    def split(text: str) -> tuple[str, str]: return text[:1], text[1:]
    @aim(outputs="Loud")
    def shout(text: str, suffix: str = "") -> str:
        if text == "refuse": raise Reject("not that")
        return text.upper() + suffix
    @aim
    def size(text: str) -> int: return len(text)
    @aim
    def words(text: str) -> Iterator[str]: yield from text.split()
    @aim
    def join(items: Iterator[str]) -> str: return "+".join(items)
    @aim
    def extend(text: str, start: list[str], day: datetime.date, case: Literal["upper", "lower"] = "lower") -> str:
        start.append(text)
        return f"{'/'.join(start)} {day.year}"
    @aim
    def login(text: str) -> Login: return Login(tags=[text], key="hidden")
    @aim
    def spoil(login: Login) -> int:
        login.tags.append("spoilt")
        return len(login.tags)
    class Handle: ...
    @aim
    def hold(handle: Handle) -> str: return 'held'
    @aim(batch=4)
    def sizes(text: list[str]) -> list[int]: return [len(each) for each in text]
    @aim
    @dataclass
    class Count:
        seen: int = 0
        def __call__(self, text: str) -> int:
            self.seen += 1
            return self.seen
"""
FILES = {
    "store/main.py": STORE,
    "workflows/routed.toml": 'channels = ["Text -> route.text", "route.Long -> shout.text", "shout.Loud -> Output"]',
    "workflows/brief.toml": """
        channels = ["Text -> clip.text", "Limit -> clip.limit", "clip.Output -> Output"]
        values.clip.limit = 3
    """,
}


@pytest.fixture(scope="session")
def authors(tmp_path_factory):
    """A server with these modules. Its `second` account has no `admin`."""
    with Server(tmp_path_factory.mktemp("authors"), files=FILES, samples=None) as server:
        server.second = server.add_account("second")
        yield server.start()


@pytest.fixture(autouse=True)
def own_log_handlers(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])


@pytest.fixture
def upload(authors):
    def upload(name, *channels, headers=None, **more):
        body = {"name": name, "description": {"channels": channels, **more}}
        return authors.http.post(f"{authors.controller(headers=headers)}/Upload", json=body, headers=headers)

    return upload
