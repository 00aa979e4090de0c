"""python -m benchmarks.compare --help"""

import argparse
import resource
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from ..isolation import isolate
from . import CHECKOUT, WORKSHOP, Failure, Figures, models, report
from .peers import PEERS
from .plan import ROWS, SUBJECTS, TRIALS, WITH_MODELS
from .results import Results
from .servers import launch
from .subjects import Template

_PROGRAMS = {"wrk": "wrk"}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.compare", description="See docs/performance.md.")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--rounds", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--seconds", type=float, default=2, help="of each load (default: %(default)s)")
    parser.add_argument("--output", type=Path, default=WORKSHOP / "results", metavar="FOLDER")
    parser.add_argument("--publish", action="store_true", help="rewrite the table and the chart in docs/")
    parser.add_argument("--results", type=Path, metavar="FILE", help="measure nothing: report this results.json")
    arguments = parser.parse_args()
    if arguments.rounds < 1 or not 0.1 <= arguments.seconds <= 60:
        parser.error("--rounds must be 1 or more, and --seconds from 0.1 to 60")
    arguments.rows = [group for group in ROWS if group in arguments.rows]
    if arguments.publish and arguments.rows != list(ROWS):
        parser.error("--publish needs all the rows")
    return arguments


def needed(groups: list[str]) -> dict[str, list[str]]:
    """The trials of each subject."""
    pairs = {figure[:2] for group in groups for row in ROWS[group] for figure in row.figures}
    listed = {subject: [trial for trial in TRIALS if (subject, trial) in pairs] for subject in SUBJECTS}
    return {subject: names for subject, names in listed.items() if names}


def prepare(groups: list[str]) -> None:
    """All that needs the network."""
    programs = _PROGRAMS | ({"espeak-ng": "espeak-ng"} if "examples" in groups else {})
    if missing := [package for program, package in programs.items() if not shutil.which(program)]:
        raise Failure(f"Programs are missing. On Debian or Ubuntu: apt install {' '.join(missing)}")
    WORKSHOP.mkdir(exist_ok=True)
    for subject in needed(groups):
        if subject in PEERS:
            PEERS[subject].install()
        elif subject == WITH_MODELS:
            models.fetch()


def visit(template: Template, subject: str, trials: list[str], seconds: float) -> dict[str, Figures]:
    measured = {}
    with tempfile.TemporaryDirectory(dir=WORKSHOP, prefix="server-") as folder:
        try:
            with launch(SUBJECTS[subject](template, Path(folder)), Path(folder)) as server:
                for trial in trials:
                    measured[trial] = figures = TRIALS[trial](server, seconds)
                    shown = "  ".join(f"{name} {report.number(value)}" for name, value in figures.items() if value)
                    print(f"  {subject:<28} {trial:<14} {shown}", file=sys.stderr)
        except Failure as error:
            raise Failure(f"{subject}: {error}") from None
    return measured


def measure(arguments: argparse.Namespace) -> Results:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    work = needed(arguments.rows)
    with tempfile.TemporaryDirectory(dir=WORKSHOP, prefix="server-") as folder:
        template = Template(Path(folder))
        libraries = ["aifu", "aiohttp", "uvloop"]
        peers = sorted({f"{peer.package} {peer.version}" for name, peer in PEERS.items() if name in work})
        results = Results(report.machine(libraries, peers), arguments.rows, arguments.seconds)
        for index in range(arguments.rounds):
            print(f"Round {index + 1} of {arguments.rounds}", file=sys.stderr)
            order = reversed(work) if index % 2 else work  # so that a drift in the machine's speed favours nobody
            results.rounds.append({name: visit(template, name, work[name], arguments.seconds) for name in order})
            results.write(arguments.output / "results.json")
    return results


def write(results: Results, folder: Path, publish: bool) -> None:
    from .chart import draw  # only now: the libraries that it loads would share pages with the servers

    table = report.table(results)
    print(table)
    (folder / "results.md").write_text(table)
    draw(results, folder / "results.svg")
    print(f"The table, the chart and the raw figures are in {folder}", file=sys.stderr)
    if publish:
        if results.groups != list(ROWS):
            raise Failure("--publish needs the results of all the rows.")
        report.publish(results, CHECKOUT / "docs/performance.md")
        (CHECKOUT / "docs/images").mkdir(exist_ok=True)
        shutil.copy(folder / "results.svg", CHECKOUT / "docs/images/performance.svg")


def main() -> int:
    arguments = parse()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # or the servers would outlive this
    arguments.output.mkdir(parents=True, exist_ok=True)
    if not arguments.results and (why := isolate(lambda: prepare(arguments.rows))):
        raise Failure(f"The benchmark needs Linux with user namespaces, but {why}.")
    results = Results.read(arguments.results) if arguments.results else measure(arguments)
    write(results, arguments.output, arguments.publish)
    return 1 if any(map(results.errors, results.rows)) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (Failure, OSError) as failure:
        sys.exit(str(failure))
    except KeyboardInterrupt:
        sys.exit(130)
