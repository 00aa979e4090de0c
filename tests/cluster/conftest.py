from contextlib import ExitStack, suppress

import pytest
from harness import Server
from postgres import Relay, shared_state


@pytest.fixture
def join(postgres, tmp_path_factory):
    """Starts a further server on one database of this test's own. It takes the arguments of `Server`."""
    with ExitStack() as servers:

        def join(settings="", lease=15, start=True, **options):
            environment = shared_state(options.pop("url", join.url), lease)
            server = servers.enter_context(
                Server(tmp_path_factory.mktemp("home"), settings, environment=environment, **options)
            )
            return server.start() if start else server

        join.url = postgres.new_database()
        yield join


@pytest.fixture
def relay(join, postgres):
    """Gives a relay to this test's database, whose `url` leads through it."""
    relay = Relay(postgres.port)
    relay.url = join.url.replace(f":{postgres.port}/", f":{relay.port}/")
    yield relay
    with suppress(OSError):  # the test has closed it
        relay.close()
