"""The public surface. Each line of promises.txt has been released, and must keep working.

To make something public, add its line. No line is changed or removed: a longer signature gets a line of its own.
"""

import argparse
import importlib
import inspect
import re
from itertools import takewhile
from pathlib import Path

import pytest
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
            made_inside = module.__name__.endswith("client") and name.endswith(("Instance", "Job", "Session"))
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


def extends(new, old):
    """Whether a signature or a command only adds optional things to an older one."""
    if new.startswith("aifu ") and old.startswith("aifu "):
        command = re.compile(r"[a-z ]+\b")
        return command.match(new)[0].strip() == command.match(old)[0].strip() and set(old.split()) <= set(new.split())
    if "(" not in old or new.partition("(")[0] != old.partition("(")[0]:
        return False
    now, before = (re.findall(r"[^,\s][^,]*", line.partition("(")[2][:-1]) for line in (new, old))
    positional = list(takewhile(lambda each: each[0] != "*", before))
    added = set(now) - set(before) - {"*"}
    return now[: len(positional)] == positional and set(before) <= set(now) and all("=" in each for each in added)


def test_the_public_surface_is_what_was_promised():
    lines, promised = set(surface()), set(Path(__file__).with_name("promises.txt").read_text().splitlines())
    assert lines - promised == set()
    assert [old for old in promised - lines if not any(extends(new, old) for new in lines)] == []


@pytest.mark.parametrize(
    ("new", "old", "kept"),
    [
        ("f(a, b=1, *, c=2, **named)", "f(a, b=1, **named)", True),
        ("f(a, c=2, b=1)", "f(a, b=1)", False),
        ("f(a, *, c)", "f(a)", False),
        ("f(a, b=2)", "f(a, b=1)", False),
        ("aifu run FILE --trace --home", "aifu run FILE --home", True),
        ("aifu run FILE --trace", "aifu run FILE --home", False),
    ],
)
def test_only_a_compatible_line_counts_as_an_extension(new, old, kept):
    assert extends(new, old) == kept
