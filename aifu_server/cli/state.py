"""Implements `aifu state move`, which copies a stopped home into PostgreSQL."""

import argparse
import asyncio

from aifu_server.cli import add_actions, add_home
from aifu_server.model.errors import Misconfigured
from aifu_server.security.accounts import Accounts, postgres_url, shared_secret
from aifu_server.settings import state_settings

_NAMED = ("accounts", "keys", "uploads", "controllers", "instances", "sessions", "jobs", "messages")


def configure(parser: argparse.ArgumentParser) -> None:
    summary = "copy a stopped home's accounts and work into an empty PostgreSQL database"
    move = add_actions(parser, move=(run, summary))["move"]
    move.add_argument("url", metavar="URL", help="the database, as postgresql://USER@HOST/DATABASE")
    add_home(move)


def run(arguments: argparse.Namespace) -> int:
    from aifu_server.db.postgres.move import move_home

    home, url = arguments.home, postgres_url(arguments.url)
    secret = shared_secret(state_settings(home.settings_file))
    if not (home.root / "data/accounts.db").exists():
        raise Misconfigured(f"{home.root} has no stored state. Name the server's home with --home.")
    accounts = Accounts(home.data())
    keys = {"token.key": accounts.token_key, "digest.key": accounts.digest_key}
    copied = asyncio.run(move_home(home.data(), keys, url, secret))
    print("Copied " + ", ".join(f"{table}: {copied[table]:,}" for table in _NAMED) + ".")
    print("Now set `[state] url` to that database. The home's own files are kept, and would run the same work again.")
    return 0
