import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.harness import Site

sys.dont_write_bytecode = False

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # A Tango client's state is global to its process, so each such test gets its own.
        if "site" in item.fixturenames:
            item.add_marker(pytest.mark.forked)
        if "corpus" in item.fixturenames:
            item.add_marker(pytest.mark.corpus)


def pytest_collection_finish():
    gc.freeze()  # A collection in a forked test would otherwise copy every page of its parent.


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A fresh Tango database. A failing test shows what each process printed."""
    with Site(tmp_path / "site") as site:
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
