"""The helpers are imported inside fixtures, so that these files can be collected without the extra."""

from contextlib import ExitStack

import pytest


@pytest.fixture(scope="session")
def world(tmp_path_factory):
    """One gateway for most tests, each of which brings its own buyers and assets."""
    from ocean.world import World

    with World(tmp_path_factory.mktemp("home")) as made:
        yield made
        assert "aifu_server/gateways/ocean" not in made.server.log, "a traceback of the gateway is in the log"


@pytest.fixture
def own_world(tmp_path_factory):
    """Takes the arguments of `World`."""
    from ocean.world import World

    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(World(tmp_path_factory.mktemp("home"), **options))


@pytest.fixture
def buyer(world):
    return world.wallet()
