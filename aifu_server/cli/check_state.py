"""Implements `aifu check --state`, which tells whether the stored work would go on under the store's present code."""

import asyncio
import json

from aifu_server.cli.lines import counted
from aifu_server.home import Home
from aifu_server.model.text import escape_controls
from aifu_server.service.state_check import check_state
from aifu_server.service.workflows.catalogue import Catalogue
from aifu_server.settings import load_settings


def report_state(home: Home, catalogue: Catalogue, as_json: bool) -> int:
    """Prints what would not go on, and returns the exit status."""
    findings = asyncio.run(check_state(home, load_settings(home.settings_file), catalogue))
    problems = [finding._asdict() | {"count": count} for finding, count in findings.items() if finding.problem]
    if as_json:
        print(json.dumps({"valid": not problems, "checked": findings.total(), "problems": problems}))
    else:
        for finding, count in findings.items():
            if finding.problem:
                what = f"{counted(count, finding.kind)} of {finding.workflow!r}"
                print(escape_controls(f"{what} would not go on. {finding.problem}"))
        sound = findings.total() - sum(each["count"] for each in problems)
        print(f"Of {findings.total():,} instances, sessions and unfinished jobs, {sound:,} would go on.")
    return int(bool(problems))
