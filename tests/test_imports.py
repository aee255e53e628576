import subprocess
import sys

ONLY_WHEN_USED = {
    *("aiohttp", "apprise", "astropy", "charset_normalizer", "click", "erfa", "jinja2"),
    *("jsonschema", "psutil", "psycopg", "pymysql", "urllib.request", "yaml"),
}
LOAD_A_DISH = """
import sys
import ska_mid_devices.server
from ska_elements.devices import AlarmHandler, Archiver, Capability, KatcpBridge, Logger, TelModel
print(*sys.modules)
"""


def test_a_dish_spends_no_memory_on_libraries_that_it_may_never_use():
    modules = subprocess.check_output([sys.executable, "-c", LOAD_A_DISH], text=True).split()
    assert not ONLY_WHEN_USED.intersection(modules)
