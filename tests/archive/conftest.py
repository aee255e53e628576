import os

import pytest

from ska_elements.archive.location import PASSWORD_VARIABLE
from tests.archive.rig import Rig
from tests.mariadb import PASSWORD, Mariadb
from tests.postgresql import Postgresql

_INHERITED = []


def shared(server):
    """A forked test tears down every fixture that it inherited, and must leave this one running."""
    owner = os.getpid()
    yield server.__enter__()
    if os.getpid() == owner:
        server.__exit__(None, None, None)
    else:
        _INHERITED.append(server)  # or Popen would warn that it is still running


@pytest.fixture(scope="session")
def mariadb(tmp_path_factory):
    yield from shared(Mariadb(tmp_path_factory.mktemp("mariadb")))


@pytest.fixture(scope="session")
def postgresql(tmp_path_factory):
    yield from shared(Postgresql(tmp_path_factory.mktemp("postgresql")))


@pytest.fixture(scope="session")
def timescaledb(tmp_path_factory):
    yield from shared(Postgresql(tmp_path_factory.mktemp("timescaledb"), timescaledb=True))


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
