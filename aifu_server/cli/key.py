"""Implements `aifu key`, which adds, lists and revokes API keys. No server needs to be running."""

import argparse
import time

from aifu_server.cli import add_actions, add_home
from aifu_server.cli.lines import table
from aifu_server.cli.user import comma_list, existing_accounts
from aifu_server.model.lifecycle import timestamp
from aifu_server.model.names import quote
from aifu_server.security.accounts import Accounts
from aifu_server.security.caller import list_scopes


def configure(parser: argparse.ArgumentParser) -> None:
    actions = add_actions(
        parser,
        add=(_add, "make a key, and print it this once"),
        list=(_list, "show the keys' names and limits"),
        revoke=(_revoke, "end a key, and the tokens that were made with it"),
    )
    add = actions["add"]
    add.add_argument("account", metavar="ACCOUNT")
    add.add_argument("--name", required=True, help="the name to list and revoke it by")
    add.add_argument("--scopes", type=comma_list, metavar="A,B", help="fewer scopes than the account has")
    add.add_argument("--rate", metavar="N/PERIOD", help="the most requests, such as 60/min (default: any)")
    add.add_argument("--ttl", type=float, metavar="SECONDS", help="its lifetime (default: no end)")
    actions["revoke"].add_argument("name", metavar="NAME")
    for command in actions.values():
        add_home(command)


def run(arguments: argparse.Namespace) -> int:
    arguments.action(existing_accounts(arguments.home), arguments)
    return 0


def _add(accounts: Accounts, arguments: argparse.Namespace) -> None:
    account = accounts.get(arguments.account).caller
    print(accounts.keys.add(account, arguments.name, scopes=arguments.scopes, rate=arguments.rate, ttl=arguments.ttl))


def _list(accounts: Accounts, _: argparse.Namespace) -> None:
    rows, keys = [("NAME", "ACCOUNT", "SCOPES", "RATE", "CREATED", "EXPIRES")], accounts.keys.list()
    names = {account.id: account.name for account in accounts.list()}
    for key in keys:
        end = "never" if key.expires is None else "expired" if key.expires <= time.time() else _time(key.expires)
        account = names.get(key.account, "?")
        rows.append((key.name, account, list_scopes(key.scopes), key.rate or "any", _time(key.created), end))
    print(table(rows))


def _revoke(accounts: Accounts, arguments: argparse.Namespace) -> None:
    accounts.keys.revoke(arguments.name)
    print(f"Revoked {quote(arguments.name)}.")


def _time(seconds: float) -> str:
    return f"{timestamp(seconds)[:19]}Z"
