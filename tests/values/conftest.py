import pytest
from harness import Server
from values.samples import HOME, SETTINGS


@pytest.fixture(scope="session")
def media(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("media"), SETTINGS, samples=HOME) as server:
        yield server.start()
