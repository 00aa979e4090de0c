"""Implements `aifu user`, which adds, lists, changes and removes accounts."""

import argparse
import getpass
import sys

from aifu_server.cli import add_actions, add_home
from aifu_server.cli.lines import table
from aifu_server.home import Home
from aifu_server.model.errors import Malformed, NotFound, Refused
from aifu_server.model.names import quote
from aifu_server.model.text import decode_file
from aifu_server.security.accounts import DEFAULT_SCOPES, Accounts
from aifu_server.security.caller import SCOPES, list_scopes, read_scopes
from aifu_server.settings import state_settings


def comma_list(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def existing_accounts(home: Home) -> Accounts:
    """Opens a home's accounts. In a folder that is not a home, it raises `NotFound` and creates nothing."""
    state = state_settings(home.settings_file)
    if state.url is None and not (home.root / "data").is_dir():
        raise NotFound(
            f"There are no accounts in {home.root}. Run this in the server's home, or name that with --home. "
            "`aifu serve` or `aifu user add` makes the first."
        )
    return Accounts(home.data(), state)


def configure(parser: argparse.ArgumentParser) -> None:
    actions = add_actions(
        parser,
        add=(_add, "make an account"),
        list=(_list, "show the accounts"),
        passwd=(_passwd, "change a password, which ends the account's tokens"),
        remove=(_remove, "remove an account; one added later under its name inherits nothing"),
    )
    for name, command in actions.items():
        if name != "list":
            command.add_argument("name", metavar="NAME")
        if name in ("add", "passwd"):
            command.add_argument("--password-stdin", action="store_true", help="read the password instead of asking")
        if name == "add":
            _add_rights(command)
        add_home(command)


def _add_rights(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scopes",
        type=comma_list,
        default=DEFAULT_SCOPES,
        metavar="A,B",
        help=f"any of {list_scopes(SCOPES)} (default: {list_scopes(DEFAULT_SCOPES)})",
    )
    parser.add_argument(
        "--workflows",
        type=comma_list,
        metavar="PATTERNS",
        help="the only workflows and modules that it may use, such as 'polish,mmc-*' (default: all)",
    )


def run(arguments: argparse.Namespace) -> int:
    home = arguments.home
    accounts = (
        Accounts(home.data(), state_settings(home.settings_file))
        if arguments.action is _add
        else existing_accounts(home)
    )
    arguments.action(accounts, arguments)
    return 0


def _add(accounts: Accounts, arguments: argparse.Namespace) -> None:
    scopes = read_scopes(arguments.scopes)
    accounts.add(arguments.name, _password(arguments), scopes, arguments.workflows)
    note = " Basic cannot send a name with a colon, so it needs a token or a key." if ":" in arguments.name else ""
    print(f"Added {quote(arguments.name)} with the scopes {list_scopes(scopes)}.{note}")


def _list(accounts: Accounts, _: argparse.Namespace) -> None:
    rows = [("NAME", "SCOPES", "WORKFLOWS")]
    for account in accounts.list():
        workflows = "*" if account.workflows is None else ",".join(account.workflows) or "(none)"
        rows.append((account.name, list_scopes(account.scopes), workflows))
    print(table(rows))


def _passwd(accounts: Accounts, arguments: argparse.Namespace) -> None:
    account = accounts.get(arguments.name)
    accounts.set_password(account.name, _password(arguments))
    has_keys = any(key.account == account.id for key in accounts.keys.list())
    note = " Its keys go on working until `aifu key revoke`." if has_keys else ""
    print(f"Changed the password of {quote(account.name)}. Its tokens have ended.{note}")


def _remove(accounts: Accounts, arguments: argparse.Namespace) -> None:
    accounts.remove(arguments.name)
    print(f"Removed {quote(arguments.name)}.")


def _password(arguments: argparse.Namespace) -> str:
    if arguments.password_stdin:
        try:
            return decode_file(sys.stdin.buffer.read()).rstrip("\n")
        except Malformed:
            raise Refused("The password on standard input is not UTF-8 text.") from None
    if not sys.stdin.isatty():
        raise Refused("There is no terminal to ask for the password. Pipe it in, with --password-stdin.")
    try:
        password, again = getpass.getpass("Password: "), getpass.getpass("The same again: ")
    except EOFError:
        raise Refused("No password was given. Nothing was changed.") from None
    if password != again:
        raise Refused("The two passwords differ. Nothing was changed.")
    return password
