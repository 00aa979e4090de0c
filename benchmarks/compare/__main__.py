"""python -m benchmarks.compare --help"""

import argparse
import resource
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from . import WORKSHOP, Failure, Figures, namespace, report
from .plan import ROWS, SUBJECTS, TRIALS
from .results import Results
from .servers import launch
from .subjects import Template

_PROGRAMS = {"wrk": "wrk", "unshare": "util-linux", "ip": "iproute2"}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.compare", description="See docs/performance.md.")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--rounds", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--seconds", type=float, default=2, help="of each load (default: %(default)s)")
    parser.add_argument("--output", type=Path, default=WORKSHOP / "results", metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.rounds < 1 or not 0.1 <= arguments.seconds <= 60:
        parser.error("--rounds must be 1 or more, and --seconds from 0.1 to 60")
    arguments.rows = [group for group in ROWS if group in arguments.rows]
    return arguments


def needed(groups: list[str]) -> dict[str, list[str]]:
    """The trials of each subject."""
    pairs = {figure[:2] for group in groups for row in ROWS[group] for figure in row.figures}
    listed = {subject: [trial for trial in TRIALS if (subject, trial) in pairs] for subject in SUBJECTS}
    return {subject: names for subject, names in listed.items() if names}


def prepare(groups: list[str]) -> None:
    """All that needs the network."""
    if sys.platform != "linux":
        raise Failure("The benchmark needs Linux, for its network namespace.")
    if missing := [package for program, package in _PROGRAMS.items() if not shutil.which(program)]:
        raise Failure(f"Programs are missing. On Debian or Ubuntu: apt install {' '.join(missing)}")
    namespace.check_possible()
    WORKSHOP.mkdir(exist_ok=True)


def visit(template: Template, subject: str, trials: list[str], seconds: float) -> dict[str, Figures]:
    measured = {}
    with tempfile.TemporaryDirectory(dir=WORKSHOP, prefix="server-") as folder:
        try:
            with launch(SUBJECTS[subject](template, Path(folder)), Path(folder)) as server:
                for trial in trials:
                    measured[trial] = figures = TRIALS[trial](server, seconds)
                    shown = "  ".join(f"{name} {report.number(value)}" for name, value in figures.items() if value)
                    print(f"  {subject:<20} {trial:<14} {shown}", file=sys.stderr)
        except Failure as error:
            raise Failure(f"{subject}: {error}") from None
    return measured


def measure(arguments: argparse.Namespace) -> Results:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    work = needed(arguments.rows)
    with tempfile.TemporaryDirectory(dir=WORKSHOP, prefix="server-") as folder:
        template = Template(Path(folder))
        libraries = ["aifu", "aiohttp", "uvloop", *(["aiofastnet"] if template.aiofastnet else [])]
        results = Results(report.machine(libraries, []), arguments.rows, arguments.seconds)
        for index in range(arguments.rounds):
            print(f"Round {index + 1} of {arguments.rounds}", file=sys.stderr)
            order = reversed(work) if index % 2 else work  # so that a drift in the machine's speed favours nobody
            results.rounds.append({name: visit(template, name, work[name], arguments.seconds) for name in order})
            results.write(arguments.output / "results.json")
    return results


def main() -> int:
    arguments = parse()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # or the servers would outlive this
    if not namespace.entered():
        prepare(arguments.rows)
        namespace.enter()
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = measure(arguments)
    print(report.table(results))
    (arguments.output / "results.md").write_text(report.table(results))
    return 1 if any(map(results.errors, results.rows)) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(str(failure))
    except KeyboardInterrupt:
        sys.exit(130)
