from contextlib import ExitStack

import pytest
from harness import Server
from postgres import shared_state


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
