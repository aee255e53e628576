import pytest

from ska_elements.archive.location import PASSWORD_VARIABLE
from tests.archive.rig import Rig
from tests.mariadb import PASSWORD, Mariadb


@pytest.fixture(scope="session")
def mariadb(tmp_path_factory):
    with Mariadb(tmp_path_factory.mktemp("mariadb")) as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("mariadb", marks=pytest.mark.system)])
def url(request, tmp_path, monkeypatch):
    """An empty archive in each engine."""
    if request.param == "sqlite":
        return f"sqlite://{tmp_path}/archive.sqlite"
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    server = request.getfixturevalue("mariadb")
    server.empty()
    return server.url


@pytest.fixture
def rig(url, tmp_path):
    with Rig(url, tmp_path / "spool") as rig:
        yield rig
