"""Connects to a server from the command line, and reports the SDK's errors as the command's own."""

import argparse
import asyncio
import getpass
import json
import os
import signal
import ssl
import sys
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, BinaryIO

from aifu_server.cli import add_home
from aifu_server.cli.outputs import own_stdout, say
from aifu_server.client import AsyncClient, Denied, Error
from aifu_server.client.transport import tls_context
from aifu_server.model.errors import AifuError, Refused
from aifu_server.model.text import escape_controls
from aifu_server.settings import load_settings

_SIGN_IN = "Set AIFU_TOKEN, or AIFU_USER and AIFU_PASSWORD."
_URL_HELP = "the server (default: $AIFU_URL, or the one that the home's settings describe)"


def add_server(parser: argparse.ArgumentParser, url_help: str = _URL_HELP) -> None:
    parser.add_argument("--url", help=url_help)
    parser.add_argument(
        "--proxy", metavar="URL", nargs="?", const=True, help="go through this proxy; with no URL, through $HTTPS_PROXY"
    )
    add_sign_in(parser)


def add_sign_in(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ca", metavar="FILE", type=Path, help="the CA to trust (default: the home's and the system's)"
    )
    parser.add_argument("--user", metavar="NAME", help="the account to sign in as (default: $AIFU_USER)")
    add_home(parser)


def server_url(arguments: argparse.Namespace) -> str:
    """Returns the address that was given, or else the one that the home's settings describe."""
    if given := arguments.url or os.environ.get("AIFU_URL"):
        return str(given)
    settings = load_settings(arguments.home.settings_file)
    host = settings.server.host
    host = "localhost" if host in ("0.0.0.0", "::", "") else f"[{host}]" if ":" in host else host
    return (
        settings.server.public_url or f"{'https' if settings.tls.enabled else 'http'}://{host}:{settings.server.port}"
    )


def connect(arguments: argparse.Namespace, url: str) -> AsyncClient:
    token, account = credentials(arguments)
    return AsyncClient(url, token=token, auth=account, ca=trust(arguments), timeout=None, proxy=arguments.proxy)


def trust(arguments: argparse.Namespace) -> ssl.SSLContext:
    context = tls_context(arguments.ca)
    if arguments.ca is None and (own := arguments.home.certs / "ca.pem").is_file():
        context.load_verify_locations(own)
    return context


def credentials(arguments: argparse.Namespace) -> tuple[str | None, tuple[str, str] | None]:
    """Returns a token or an account. They come from the environment or a prompt, as anyone can read a command line."""
    token = None if arguments.user else os.environ.get("AIFU_TOKEN") or None
    return token, None if token else _account(arguments.user)


def _account(name: str | None) -> tuple[str, str] | None:
    name, password = name or os.environ.get("AIFU_USER"), os.environ.get("AIFU_PASSWORD")
    # The prompt blocks the event loop, whose own SIGINT handler could then not act on Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if not name and sys.stdin.isatty():
            print("Account: ", end="", file=sys.stderr, flush=True)
            name = sys.stdin.readline().strip()
        if name and not password and not sys.stdin.isatty():
            raise Refused(f"There is no terminal to ask for the password. {_SIGN_IN}")
        return (name, password or getpass.getpass(f"Password of {name}: ")) if name else None
    except EOFError:
        raise Refused(f"No password was given. {_SIGN_IN}") from None
    finally:
        signal.signal(signal.SIGINT, handler)


def perform(
    work: Callable[[argparse.Namespace, BinaryIO], Coroutine[Any, Any, None]], arguments: argparse.Namespace
) -> int:
    """Runs a command's coroutine, prints any error (with --json, as JSON too), and returns the exit status."""
    with own_stdout() as out:
        try:
            asyncio.run(work(arguments, out))
        except (Error, AifuError) as error:
            problem = error.problem if isinstance(error, Error) else error.record()
            hint = f" {_SIGN_IN}" if isinstance(error, Denied) and error.status == 401 else ""
            if problem.get("request_id") and problem.get("status", 0) >= 500:
                hint = f" (request {problem['request_id']})"
            print(escape_controls(f"aifu: {problem['detail']}{hint}"), file=sys.stderr)
            if getattr(arguments, "json", False):
                say(out, json.dumps({"error": problem}))
            return 1
    return 0
