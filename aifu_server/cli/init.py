"""Implements `aifu init`, which makes a home with an example module, workflow and test."""

import argparse
import shlex
from pathlib import Path

from aifu_server.cli import add_home

FILES = {
    "store/text.py": '''\
"""Each function or class marked with @aim is a module. Its signature is its ports."""

from aifu_server import aim


@aim(outputs="Loud")
def shout(text: str) -> str:
    """Upper-cases a text."""
    return text.upper()


@aim
def trim(text: str) -> str:
    """Drops the space around a text."""
    return text.strip()
''',
    "workflows/polish.toml": """\
description = "Trims a text and makes it loud"

# An end is module.port, or without a dot a port of the workflow.
channels = [
  "Text -> trim.text",
  "trim.Output -> shout.text",
  "shout.Loud -> Result",
]
""",
    "tests/test_text.py": """\
from pathlib import Path

from aifu_server.testing import run

HOME = Path(__file__).parents[1]


def test_shout_upper_cases():
    assert run("shout", text="hello", home=HOME) == {"Loud": "HELLO"}


def test_polish_trims_first():
    assert run("polish", Text="  hello ", home=HOME) == {"Result": "HELLO"}
""",
    "aifu.toml": """\
## Every setting is optional. A variable such as AIFU_SERVER__PORT overrides this file, and a flag overrides both.

[server]
## 0.0.0.0 lets other machines in.
# host = "127.0.0.1"
# port = 8443

[tls]
## Further host names for the certificate that the server makes.
# names = ["ai.example.org"]

[log]
# format = "text"
# level = "info"

## How a module runs, with no change to its code.
# [modules.shout]
# runs = "process"
# replicas = 2
# timeout = 30
""",
    ".gitignore": "# The server's state, secrets and keys\n/data/\n/certs/\n\n__pycache__/\n",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", nargs="?", type=Path, help="where to make it (default: the home)")
    add_home(parser)


def run(arguments: argparse.Namespace) -> int:
    root: Path = arguments.folder.expanduser() if arguments.folder else arguments.home.root
    # Beside the user's own modules, the example's names could clash.
    with_example = all(each.read_bytes() == FILES["store/text.py"].encode() for each in root.glob("store/*.py"))
    for name, text in FILES.items():
        if not with_example and "/" in name:
            continue
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            with (root / name).open("x", encoding="utf-8") as file:
                file.write(text)
            print(f"made  {name}")
        except FileExistsError:
            unguarded = name == ".gitignore" and b"data/" not in (root / name).read_bytes()
            print(f"kept  {name}" + (": add /data/ and /certs/ to it, which will hold secrets" if unguarded else ""))
    steps = [] if root.resolve() == Path.cwd() else [f"cd {shlex.quote(str(root))}"]
    steps += ["aifu run shout text=hello", "pip install pytest && pytest"] if with_example else []
    print("\nNext:", *steps, "aifu serve --reload", sep="\n  ")
    return 0
