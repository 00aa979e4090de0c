import pytest
from harness import Server
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """With the modules of tests/home, shared by all tests. It has a further account, `second`, without `admin`."""
    shared = Server(tmp_path_factory.mktemp("home"))
    shared.add_account("second")
    with shared:
        yield shared.start()


@pytest.fixture
def own_server(tmp_path_factory):
    """Starts a server that this test may configure or kill. It takes the arguments of `Server`."""
    made = []

    def start(settings="", **options):
        made.append(Server(tmp_path_factory.mktemp("home"), settings, **options))
        return made[-1].start()

    yield start
    for each in made:
        each.kill()
