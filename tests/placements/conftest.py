from contextlib import ExitStack
from itertools import count

import pytest
from harness import Server
from manual import needs
from placements.nodes import Nodes
from placements.placing import HOME, Gate, placed

from benchmarks.isolation import isolate, isolated

_MARKS = {"process": pytest.mark.slow, "ray": pytest.mark.ray}
_NO_NAMESPACE = pytest.StashKey[str]()


def pytest_generate_tests(metafunc):
    """A test that takes `anywhere` runs in every placement, and one that takes `in_workers` in those with workers."""
    for fixture, names in (("anywhere", ("loop", "thread", "process", "ray")), ("in_workers", ("process", "ray"))):
        if fixture in metafunc.fixturenames:
            metafunc.parametrize("runs", [pytest.param(name, marks=_MARKS.get(name, ())) for name in names])


def pytest_collection_finish(session):
    """A run of nothing but Ray's tests starts over in a network namespace."""
    config = session.config
    alone = session.items and all(item.get_closest_marker("ray") for item in session.items)
    if alone and not hasattr(config, "workerinput") and not config.option.collectonly:
        config.stash[_NO_NAMESPACE] = isolate(config.pluginmanager.get_plugin("capturemanager").stop_global_capturing)


def pytest_runtest_setup(item):
    if item.get_closest_marker("ray") and not isolated():
        why = item.config.stash.get(_NO_NAMESPACE, "only `pytest -m ray`, without xdist, enters one")
        needs(False, f"a network namespace for Ray: {why}")


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    """One for each placement, started when first asked for. Ray's has a cluster of two nodes."""
    made = {}

    def server(runs):
        if runs not in made:
            settings, environment = placed(runs), None
            if runs == "ray":
                nodes = stack.enter_context(Nodes()).add("head").add("other")
                settings, environment = f'[ray]\naddress = "{nodes.address}"\n{settings}', nodes.environment
            new = Server(tmp_path_factory.mktemp(runs), settings, samples=HOME, environment=environment)
            stack.callback(new.kill)
            made[runs] = new.start()
        return made[runs]

    with ExitStack() as stack:
        yield server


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
