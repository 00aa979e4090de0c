"""aifu against a bare aiohttp handler and other model servers, in one run. docs/performance.md has the method."""

from pathlib import Path

HERE = Path(__file__).parent
CHECKOUT = HERE.parent.parent
WORKSHOP = CHECKOUT / ".venv-bench"
"""The peers' environments, the servers' homes and the results. Not the temporary folder, where a sync may be free."""

Figures = dict[str, float]


class Failure(Exception):
    """The run cannot go on, for a reason that the message gives."""
