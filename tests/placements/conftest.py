from itertools import count

import pytest
from harness import Server
from placements.placing import HOME, Gate, placed

_MARKS = {"process": pytest.mark.slow}


def _placements(*names):
    return [pytest.param(name, marks=_MARKS.get(name, ())) for name in names]


def pytest_generate_tests(metafunc):
    """A test that takes `anywhere` runs in every placement, and one that takes `in_workers` in those with workers."""
    for fixture, names in (("anywhere", ("loop", "thread", "process")), ("in_workers", ("process",))):
        if fixture in metafunc.fixturenames:
            metafunc.parametrize("runs", _placements(*names))


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    """One for each placement, started when first asked for."""
    made = {}

    def server(runs):
        if runs not in made:
            made[runs] = Server(tmp_path_factory.mktemp(runs), placed(runs), samples=HOME)
            made[runs].start()
        return made[runs]

    yield server
    for each in made.values():
        each.kill()


@pytest.fixture
def anywhere(servers, runs):
    return servers(runs)


@pytest.fixture
def in_workers(servers, runs):
    return servers(runs)


@pytest.fixture
def gate(tmp_path):
    """Makes gates. All are opened afterwards, so that a failed test holds up no other."""
    made, numbers = [], count()

    def make():
        made.append(Gate(tmp_path / f"gate{next(numbers)}"))
        return made[-1]

    yield make
    for each in made:
        each.open()
