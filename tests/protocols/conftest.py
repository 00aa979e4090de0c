import pytest
from protocols.talking import serving


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("protocols")) as server:
        yield server.start()
