import psutil
import pytest

from tests.harness import wait_until
from tests.runtime.rigs import start_rigs


@pytest.mark.parametrize("way", ["Init", "DevRestart"])
def test_a_stopped_device_gives_its_memory_back(site, way):
    server, rig = start_rigs(site)

    def megabytes():
        return psutil.Process(server.pid).memory_info().rss / 1e6

    before = megabytes()
    rig.Hoard(100)
    assert megabytes() > before + 80
    if way == "Init":
        rig.Init()
    else:
        site.proxy("dserver/ElementServer/one").DevRestart("test/one/1")
    wait_until(lambda: megabytes() < before + 20)
