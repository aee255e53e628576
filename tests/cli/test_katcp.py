import re

import pytest
import yaml
from click.testing import CliRunner

from ska_elements.cli import main
from tests.harness import BIN, Process, free_port
from tests.peers.scripted_katcp import Scripted


@pytest.mark.parametrize("protocol", ["5.1", "bare"])
def test_probe_shows_the_simulator_and_its_facility_entry(tmp_path, protocol):
    command = [BIN / "ska-elements", "sim", "katcp", "--port", 0, "--protocol", protocol]
    simulator = Process(command, tmp_path / "log")
    try:
        simulator.wait_for("listening on 127.0.0.1:")
        address = simulator.output.split()[-1]
        result = CliRunner().invoke(main, ["probe", "katcp", address, "--timeout", "40"])
        assert simulator.stop() == 0
    finally:
        simulator.kill()
    assert result.exit_code == 0, result.output
    assert re.search(r"rx\.lna-temp +float64 +1[78]\.\d+ +K +VALID", result.output)
    assert ("sensor-sampling" in result.output) == (protocol == "5.1")
    (entry,) = yaml.safe_load(result.output[result.output.index("devices:") :])["devices"].values()
    assert entry == {
        "class": "KatcpBridge",
        "adminMode": "ONLINE",
        "properties": {"Host": "127.0.0.1", "Port": int(address.split(":")[1])},
    }


def test_probe_says_why_it_failed():
    result = CliRunner().invoke(main, ["probe", "katcp", f"127.0.0.1:{free_port()}"])
    assert (result.exit_code, "Connection refused" in result.output) == (1, True)
    with Scripted("", watchdog=None).in_thread() as port:
        result = CliRunner().invoke(
            main, ["probe", "katcp", f"127.0.0.1:{port}", "--timeout", ".4"]
        )
    assert (result.exit_code, "answer" in result.output) == (1, True)
