import pytest
from harness import Server
from hypothesis import HealthCheck, settings
from manual import needs
from postgres import Postgres, programs

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--postgres", action="store_true", help="keep each server's state in PostgreSQL")


def pytest_runtest_setup(item):
    if item.config.getoption("--postgres") and item.get_closest_marker("sqlite"):
        pytest.skip("It looks into SQLite's files.")


@pytest.fixture(scope="session")
def postgres():
    needs(programs(), "PostgreSQL")
    with Postgres() as running:
        yield running


@pytest.fixture(scope="session", autouse=True)
def _choose_database(request):
    if request.config.getoption("--postgres"):
        Server.new_database = request.getfixturevalue("postgres").new_database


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
