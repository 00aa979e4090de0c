"""Keeps all that is stored in PostgreSQL. Importing this package needs the extra `postgres`."""

from importlib.util import find_spec

from aifu_server.model.errors import Misconfigured

if find_spec("asyncpg") is None:
    raise Misconfigured('`[state] url` needs the extra `postgres`. In a clone of aifu, run: pip install ".[postgres]"')
