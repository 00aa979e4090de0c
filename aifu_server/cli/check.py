"""Implements `aifu check`, which lists the faults in a description, each with its place."""

import argparse
import io
import json
import sys
from collections.abc import Iterable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from aifu_server.cli import add_home
from aifu_server.cli.lines import counted, one_line
from aifu_server.home import Home
from aifu_server.logs import configure_logging
from aifu_server.model.descriptions import Description, Fault, read_description
from aifu_server.model.errors import AifuError, Misconfigured, Refused
from aifu_server.model.linking import warnings_of

if TYPE_CHECKING:
    from aifu_server.service.workflows.catalogue import Catalogue


def configure(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "file", nargs="?", metavar="FILE", type=Path, help="a description: the standard's JSON or the short form"
    )
    what.add_argument("--state", action="store_true", help="check that the home's stored work fits its present code")
    parser.add_argument("--json", action="store_true", help="print one JSON object; the faults go to standard error")
    add_home(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.state:
        from aifu_server.cli.check_state import report_state

        if not (arguments.home.root / "data").is_dir():
            raise Misconfigured(f"{arguments.home.root} has no stored state. Name the server's home with --home.")
        return report_state(arguments.home, load_catalogue(arguments.home), arguments.json)
    description = read_file(arguments.file)
    report = description.report()
    faults, warnings = list(description.faults), list(description.warnings)
    if description.short:
        known = set(map(str, faults))
        try:
            warnings = warnings_of(description, load_catalogue(arguments.home).link(description).graph)
        except Refused as refusal:
            causes = refusal.extra.get("causes", [refusal.detail])
            faults += [Fault("not-linkable", cause) for cause in causes if cause not in known]
    elif not faults and (arguments.home.root / "store").is_dir():
        warnings = _warnings_in_home(description, arguments.home)
    defects = sorted({fault.code for fault in faults})
    report |= {"valid": not faults, "defects": defects, "warnings": list(map(str, warnings))}
    _list(arguments.file, "error", faults, sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(json.dumps(report))
        return int(bool(faults))
    _list(arguments.file, "warning", warnings, sys.stdout)
    if faults:
        verdict = f"not valid: {counted(len(faults), 'error')}"
    else:
        sizes = [counted(len(report[f"{word}s"]), word) for word in ("input", "output", "module")]
        verdict = f"valid: {', '.join(sizes)}, {counted(report['channels'], 'channel')}"
    _say(f"{arguments.file}: {verdict}", sys.stdout)
    return int(bool(faults))


def _warnings_in_home(description: Description, home: Home) -> list[Fault]:
    """Links standard metadata for its warnings alone. It may be meant for another store, so nothing else counts."""
    try:
        with redirect_stderr(io.StringIO()):
            return warnings_of(description, load_catalogue(home).link(description).graph)
    except AifuError as error:
        return [*description.warnings, *(Fault("unfed-input", cause) for cause in error.extra.get("_unfed", ()))]


def read_file(path: Path) -> Description:
    """Reads a description. A short form without a name is named after its file, as it is in a home."""
    description = read_description(path.read_bytes(), file_name=path.name)
    return description.renamed(path.stem) if description.short and not description.name else description


def load_catalogue(home: Home) -> "Catalogue":
    # Imported late, so that checking a standard description outside a home starts quickly.
    from aifu_server.service.local import existing_catalogue
    from aifu_server.settings import load_settings

    settings = load_settings(home.settings_file)
    configure_logging(settings.log.format, settings.log.level)
    with redirect_stdout(sys.stderr):  # What a module prints on import must not end up in the JSON or the picture.
        return existing_catalogue(home, settings)


def _list(path: Path, severity: str, faults: Iterable[Fault], stream: TextIO) -> None:
    for fault in faults:
        _say(f"{path}: {severity}: {fault} [{fault.code}]", stream)


def _say(line: str, stream: TextIO) -> None:
    """Prints exactly one line, escaping what the stream's encoding lacks."""
    encoding = stream.encoding or "utf-8"
    print(one_line(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)
