import re

import yaml
from click.testing import CliRunner

from ska_elements.cli import main
from tests.harness import BIN, Process
from tests.protocols.secop.peers import STRING, ScriptedNode, in_thread, parameter, report


def probe(address):
    return CliRunner().invoke(main, ["probe", "secop", address, "--timeout", "40"])


def test_probe_shows_the_simulator_and_its_facility_entry(tmp_path):
    simulator = Process([BIN / "ska-elements", "sim", "secop", "--port", 0], tmp_path / "log")
    try:
        simulator.wait_for("listening on 127.0.0.1:")
        address = simulator.output.split()[-1]
        result = probe(address)
        assert simulator.stop() == 0
    finally:
        simulator.kill()
    assert re.search(r"cryo:target +float64, writable +10\.0 +K +VALID", result.output)
    assert "faults:_hang" in result.output
    (entry,) = yaml.safe_load(result.output[result.output.index("devices:") :])["devices"].values()
    assert (entry["class"], entry["properties"]["Port"]) == ("SecopBridge", int(address[10:]))


def test_probe_names_what_was_left_out_and_keeps_text_as_text():
    module = {"odd": parameter({"type": "new"}), "text": parameter(STRING, constant="\x1b\ud800")}
    with in_thread(ScriptedNode(report(m=module))) as (port, _):
        result = probe(f"127.0.0.1:{port}")
    assert 'm:odd is left out: the type "new" is unknown' in result.output
    assert (result.exit_code, "\x1b" in result.output) == (0, False)


def test_probe_says_when_the_peer_is_something_else():
    with in_thread(ScriptedNode({}, replies={"*IDN?": ["LSCI,MODEL336"]})) as (port, _):
        result = probe(f"127.0.0.1:{port}")
    assert (result.exit_code, "not a SECoP node" in result.output) == (1, True)
