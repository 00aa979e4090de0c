"""Prints a trace, and explains a run that gave no output."""

import json
from collections.abc import Sequence
from typing import Any

from aifu_server.model.graph import Port
from aifu_server.model.names import quote

Uses = Sequence[dict[str, Any]]


def trace_table(uses: Uses) -> list[str]:
    """Returns a line for each use, and under it one for each value that went in or came out."""
    width = max((len(use["module"]) for use in uses), default=0)
    lines = []
    for use in uses:
        if use["state"] == "skipped":
            note = f"nothing came on {', '.join(use['missing'])}" if use["missing"] else ""
        else:
            note = f"{use['seconds'] * 1000:,.1f} ms" + (f", {use['calls']:,} calls" if use["calls"] != 1 else "")
        lines.append(f"{use['module']:{width}}  {use['state']:7}  {note}".rstrip())
        for word, key in (("in", "inputs"), ("out", "outputs")):
            for port, value in use.get(key, {}).items():
                lines.append(f"  {word:3} {port} = {json.dumps(value, ensure_ascii=False)}")
    return lines


def why_no_output(outputs: Sequence[Port], uses: Uses) -> str:
    if not outputs:
        return "The workflow has no outputs. A channel such as `shout.Loud -> Result` makes one."
    skipped = [use for use in uses if use["state"] == "skipped" and use["missing"]]
    if skipped:
        first = skipped[0]
        why = f"{quote(first['module'])} was skipped, as nothing came on {' or '.join(map(quote, first['missing']))}."
    else:
        why = f"Nothing was sent to {' or '.join(quote(port.name) for port in outputs)}."
    return f"The run gave no output. {why} --trace shows what each module did."
