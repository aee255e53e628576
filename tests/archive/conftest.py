import pytest

from ska_elements.archive.location import PASSWORD_VARIABLE
from tests.archive.rig import Rig
from tests.mariadb import PASSWORD, Mariadb
from tests.postgresql import Postgresql


@pytest.fixture(scope="session")
def mariadb(tmp_path_factory):
    with Mariadb(tmp_path_factory.mktemp("mariadb")) as server:
        yield server


@pytest.fixture(scope="session")
def postgresql(tmp_path_factory):
    with Postgresql(tmp_path_factory.mktemp("postgresql")) as server:
        yield server


@pytest.fixture(scope="session")
def timescaledb(tmp_path_factory):
    with Postgresql(tmp_path_factory.mktemp("timescaledb"), timescaledb=True) as server:
        yield server


@pytest.fixture(
    params=[
        "sqlite",
        pytest.param("mariadb", marks=pytest.mark.system),
        pytest.param("postgresql", marks=pytest.mark.system),
        pytest.param("timescaledb", marks=pytest.mark.heavy),
    ]
)
def url(request, tmp_path, monkeypatch):
    """An empty archive in each engine."""
    if request.param == "sqlite":
        return f"sqlite://{tmp_path}/archive.sqlite"
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    server = request.getfixturevalue(request.param)
    server.empty()
    return server.url


@pytest.fixture
def rig(url, tmp_path):
    with Rig(url, tmp_path / "spool") as rig:
        yield rig
