import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.forkserver import ForkServer
from tests.harness import Site, child_environment

sys.dont_write_bytecode = False

FORK_SERVER = pytest.StashKey()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # A Tango client's state is global to its process, so each such test gets its own.
        if "site" in item.fixturenames:
            item.add_marker(pytest.mark.forked)
        if "corpus" in item.fixturenames:
            item.add_marker(pytest.mark.corpus)
    yield  # to the selection by markers
    start_long_tests_early(items)


def start_long_tests_early(items):
    """Spread those with a timeout of their own over the first half, the longest first.

    No run then ends with one worker on a long test, nor do they all start their servers at once.
    """
    long = [item for item in items if item.get_closest_marker("timeout")]
    long.sort(key=lambda item: item.get_closest_marker("timeout").args[0], reverse=True)
    items[:] = [item for item in items if item not in long]
    for number, item in enumerate(long):
        items.insert(number + number * len(items) // (2 * len(long)), item)


def pytest_collection_finish(session):
    if any("site" in item.fixturenames for item in session.items):
        server = session.stash[FORK_SERVER] = ForkServer(child_environment())
        session.config.add_cleanup(server.close)
    gc.freeze()  # A collection in a forked test would otherwise copy every page of its parent.


@pytest.fixture
def site(request, tmp_path, monkeypatch):
    """A fresh Tango database. A failing test shows what each process printed."""
    with Site(tmp_path / "site", fork_server=request.session.stash.get(FORK_SERVER, None)) as site:
        monkeypatch.setenv("TANGO_HOST", site.tango_host)
        yield site
        for process in site.processes:
            print(f"--- {process.log.name} ({process.popen.poll()})\n{process.output[-4000:]}")


@pytest.fixture
def corpus():
    """The folder of other people's recordings."""
    folder = os.environ.get("SKA_ELEMENTS_CORPUS")
    if not folder or not Path(folder).is_dir():
        pytest.fail("set SKA_ELEMENTS_CORPUS to the folder that holds the corpus")
    return Path(folder)
