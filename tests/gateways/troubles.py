"""Puts a gateway into trouble: wrong settings, a broken state, a shutdown."""

import json
import sqlite3
from contextlib import closing, contextmanager
from http.client import HTTPSConnection

import pytest
from harness import SAMPLES, until

from aifu_server.gateways import mount_gateways
from aifu_server.home import Home
from aifu_server.model.errors import Misconfigured
from aifu_server.service.service import open_service
from aifu_server.settings import load_settings


async def refusal(home, settings, changes):
    """Why the settings stop the start once `changes` (dotted key: value, or None to remove it) are made."""
    (home / "store").symlink_to(SAMPLES / "store")
    (home / "aifu.toml").write_text(settings)
    loaded = load_settings(home / "aifu.toml", environment={})
    for key, value in changes.items():
        *path, last = key.split(".")
        table = loaded.gateways
        for word in path:
            table = table.setdefault(word, {})
        table[last] = value
        if value is None:
            del table[last]
    async with open_service(Home(home), loaded) as service:
        with pytest.raises(Misconfigured) as refused:
            await mount_gateways(service)
    return refused.value.detail


@contextmanager
def without_table(server, table):
    """Makes the server's state unreadable and unwritable, as far as that table goes."""
    with closing(sqlite3.connect(server.home / "data/state.db", timeout=30, isolation_level=None)) as database:
        database.execute(f"ALTER TABLE {table} RENAME TO hidden")
        try:
            yield
        finally:
            database.execute(f"ALTER TABLE hidden RENAME TO {table}")


def answer_during_shutdown(server, path, headers, body):
    """The status and the JSON for a POST whose body comes once the server has begun to shut down.

    A job must be running, for which a server with `LONG_DRAIN` then waits.
    """
    with closing(HTTPSConnection("localhost", server.port, context=server.tls())) as connection:
        connection.request("POST", path, headers={**headers, "Content-Length": str(len(body))})
        server.http.get("/healthz")
        server.process.terminate()
        until(lambda: server.http.get("/healthz").status_code == 503)
        connection.send(body)
        response = connection.getresponse()
        return response.status, json.load(response)
