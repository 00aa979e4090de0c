"""The public surface. Each line of promises.txt has been released, and must keep working.

To make something public, add its line. A line may change only so that every program written against it still works.
"""

import argparse
import importlib
import inspect
import re
from pathlib import Path

from manual import settings_of

from aifu_server.cli import COMMANDS
from aifu_server.settings import Settings
from aifu_server.web.routes import all_routes


def parameters(function):
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))


def python_names():
    for module in map(importlib.import_module, ("aifu_server", "aifu_server.client", "aifu_server.testing")):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield f"{path} < {thing.__base__.__name__}"
                continue
            # The SDK makes these itself.
            made_inside = module.__name__.endswith("client") and name.endswith(("Instance", "Job"))
            yield path + ("" if made_inside else parameters(thing))
            for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    yield f"{path}.{member}{parameters(value) if callable(value) else ''}"


def commands(parser, words):
    arguments = []
    for action in parser._actions[1:]:
        if isinstance(action, argparse._SubParsersAction):
            for word, inner in action.choices.items():
                yield from commands(inner, f"{words} {word}")
        else:
            arguments += action.option_strings or [action.dest.upper()]
    yield " ".join([words, *arguments])


def surface():
    yield from python_names()
    for name in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"aifu_server.cli.{name}").configure(parser)
        yield from commands(parser, f"aifu {name}")
    yield from (
        f"{route.method} {route.pattern} [{route.scope}]" for route in all_routes() if "/console/" not in route.pattern
    )
    yield from (f"setting {key}" for key, _ in settings_of(Settings))


def test_the_public_surface_is_what_was_promised():
    assert set(surface()) == set(Path(__file__).with_name("promises.txt").read_text().splitlines())
