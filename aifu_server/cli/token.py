"""Implements `aifu token`, which prints a bearer token for an account. No server needs to be running."""

import argparse

from aifu_server.cli import add_home
from aifu_server.cli.user import comma_list, existing_accounts
from aifu_server.security import tokens


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the account")
    parser.add_argument("--scopes", type=comma_list, metavar="A,B", help="fewer scopes than the account has")
    parser.add_argument("--ttl", type=float, default=3600, metavar="SECONDS", help="its lifetime (default: 3600)")
    add_home(parser)


def run(arguments: argparse.Namespace) -> int:
    accounts = existing_accounts(arguments.home)
    caller = accounts.get(arguments.name).caller
    print(tokens.issue(accounts.token_key, caller, scopes=arguments.scopes, ttl=arguments.ttl))
    return 0
