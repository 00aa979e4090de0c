"""Implements `aifu serve`, which starts the server and announces it."""

import argparse
import asyncio
import gc
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial

import uvloop

from aifu_server.cli import add_home
from aifu_server.cli.reloading import Reloader, remind_to_restart
from aifu_server.cli.stopping import Stopping, exit_within
from aifu_server.cli.temporary import throwaway
from aifu_server.cli.tuning import tune_process
from aifu_server.cli.workers import Supervised, supervise
from aifu_server.gateways import mount_gateways
from aifu_server.home import Home, examples
from aifu_server.logs import configure_logging
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import Settings, load_settings
from aifu_server.web.cluster.workers import Worker
from aifu_server.web.server import Listening, listen

Announce = Callable[[Listening, Home], None]

_EXIT_SECONDS = 3
"""How long the threads and exit handlers of modules may keep the process, once the server has stopped."""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", nargs="?", metavar="FILE", help="serve this Python file or package, not the store")
    add_home(parser)
    parser.add_argument("--host", help="the address to listen on (default: 127.0.0.1)")
    parser.add_argument("--port", type=int, help="the port to listen on (default: 8443; 0 picks a free one)")
    parser.add_argument("--no-tls", action="store_true", help="plain HTTP: only on loopback, or behind listed proxies")
    lifetime = parser.add_mutually_exclusive_group()
    lifetime.add_argument("--temporary", action="store_true", help="a throwaway server for tests, which keeps nothing")
    lifetime.add_argument("--reload", action="store_true", help="restart when store/, workflows/ or aifu.toml changes")
    lifetime.add_argument("--workers", type=int, metavar="N", help="run this many servers on the one port")


def run(arguments: argparse.Namespace) -> int:
    arguments.home = replace(arguments.home, target=arguments.target)
    stopping = Stopping()
    stopping.take_signals()
    with suppress(KeyboardInterrupt):  # a signal during start-up
        if arguments.reload:
            reloader = Reloader(arguments.home, stopping)
            reloader.keep(lambda: _start(arguments, stopping, reloader))
        elif arguments.temporary:
            with throwaway(arguments, lambda: stopping.signalled) as server:
                _run(server.home, server.settings, stopping, None, server.announce)
        elif arguments.workers not in (None, 1):
            if (supervised := Supervised.of_this_process()) is None:
                settings = _settings(arguments)
                configure_logging(settings.log.format, settings.log.level)
                remind_to_restart(arguments.home)
                return supervise(arguments.home, settings, arguments.workers, stopping)
            threading.Thread(target=supervised.await_stop, args=[stopping], name="aifu-supervisor", daemon=True).start()
            _run(arguments.home, _settings(arguments), stopping, None, partial(_report, supervised), supervised.worker)
        else:
            remind_to_restart(arguments.home)
            _start(arguments, stopping, None)
    exit_within(_EXIT_SECONDS)
    return 0


def _settings(arguments: argparse.Namespace) -> Settings:
    flags = {"server.host": arguments.host, "server.port": arguments.port}
    return load_settings(arguments.home.settings_file, flags | ({"tls.enabled": False} if arguments.no_tls else {}))


def _start(arguments: argparse.Namespace, stopping: Stopping, reloader: Reloader | None) -> None:
    _run(arguments.home, _settings(arguments), stopping, reloader, _announce)


def _run(
    home: Home,
    settings: Settings,
    stopping: Stopping,
    reloader: Reloader | None,
    announce: Announce,
    worker: Worker | None = None,
) -> None:
    configure_logging(settings.log.format, settings.log.level)
    tune_process()
    catalogue = Catalogue.load(home, settings)
    stopping.take_signals()  # again, since a library may have taken them as it was imported
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        stopping.loop = loop = runner.get_loop()
        # Only modules use it. At its usual size, one module that hangs in it would hold up the others.
        loop.set_default_executor(ThreadPoolExecutor(1024, "aifu-module"))
        serving = loop.create_task(_serve(home, settings, catalogue, stopping, reloader, announce, worker))
        while not serving.done():
            with suppress(SystemExit):  # sys.exit() in a task that a module made stops the loop; that call alone fails
                loop.run_until_complete(serving)
        serving.result()


async def _serve(
    home: Home,
    settings: Settings,
    catalogue: Catalogue,
    stopping: Stopping,
    reloader: Reloader | None,
    announce: Announce,
    worker: Worker | None,
) -> None:
    async with listen(home, settings, catalogue, mount_gateways, stopping.hurry, worker) as listening:
        stopping.serving = not stopping.asked.is_set()
        announce(listening, home)
        gc.freeze()  # what start-up made stays for good, so the collector need not walk it again and again
        if reloader and not settings.server.port:
            reloader.keep_port(int(listening.url.rpartition(":")[2]))
        await (reloader.wait() if reloader else stopping.asked.wait())


def _report(supervised: Supervised, listening: Listening, home: Home) -> None:
    listening.service.tasks.spawn(supervised.report(listening, _announcement(listening, home)))


def _announce(listening: Listening, home: Home) -> None:
    print(_announcement(listening, home), end="", flush=True)


def _announcement(listening: Listening, home: Home) -> str:
    catalogue, url = listening.service.catalogue, listening.url
    names = sorted(catalogue.names(None), key=str.casefold)
    shown = ", ".join(names[:30]) + (f" and {len(names) - 30} more" if len(names) > 30 else "")
    lines = [
        f"aifu is serving at {url} (console: {url}/console)",
        f"  workflows: {shown or 'none yet; put a module into store/'}",
    ]
    if catalogue.store.folder.parent == examples() != home.root:
        lines.append(f"  these are the examples, as {home.root} has no store/; `aifu init` makes one")
    if extras := ",".join(sorted(catalogue.store.extras)):
        lines.append(f'  more examples come with: pip install ".[{extras}]" in a clone of aifu')
    if listening.ca_file:
        lines.append(f"  clients trust: {listening.ca_file}")
    if listening.admin_password:
        lines.append(f"  account: admin, password: {listening.admin_password} (shown only this once)")
        lines.append("  if you lose it: aifu user passwd admin")
    return "\n".join([*lines, ""])
