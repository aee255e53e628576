import pytest
from click.testing import CliRunner
from markdown_it import MarkdownIt
from tango import DevState

from ska_elements.cli import main
from ska_elements.cli.describe import markdown
from ska_elements.facility.interface import Interface, PropertyRow, of_class
from ska_elements.model import SimulationMode
from ska_elements.runtime.server.classes import class_names, load_class
from tests.harness import wait_until


def describe(name, status=0):
    result = CliRunner().invoke(main, ["describe", name], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def rows(text):
    return {line.split(" | ")[0][2:]: line for line in text.splitlines() if line.startswith("| ")}


def test_a_class_needs_no_database():
    found = rows(describe("mcsbridge"))
    assert "| DevEnum | read, write, memorized |" in found["adminMode"]
    assert "0 ONLINE, 1 OFFLINE, 2 MAINTENANCE" in found["adminMode"]
    assert "DevString, up to 1000" in found["healthInfo"]
    assert found["Host"].startswith("| Host | (required) | The subsystem's host")
    assert found["Request"].startswith("| Request | DevString")
    assert "there are AlarmHandler" in describe("Nothing", status=1)


@pytest.mark.parametrize("name", class_names())
def test_everything_that_a_class_declares_is_described(name):
    assert load_class(name).__doc__
    interface = of_class(load_class(name))
    assert [row.name for row in interface.properties if not row.description] == []
    assert [row.name for row in interface.attributes if row.description.startswith("Label")] == []
    bare = [row.name for row in interface.commands if " " not in "".join(row[1:])]
    assert bare == []


def test_text_stays_text():
    odd = "a|b <img src=x> [x](y) *z* _w_ `c` &amp; \\| ~~s~~ rx_lna__temp_"
    page = "\n".join(markdown(Interface(odd, [odd], [], [], [PropertyRow(odd, "", f"1\n# {odd}")])))
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(page)
    inline = [child for token in tokens for child in token.children or ()]
    assert {child.type for child in inline} == {"text"}
    assert [child.content for child in inline if "img" in child.content] == [
        *(odd, odd, odd),
        f"1 # {odd}",
    ]


def test_a_live_device_adds_its_instruments_interface_to_its_classs(site):
    site.add("KatcpBridge", "lab/rx/1", simulationMode=SimulationMode.TRUE, Host="secret-host")
    assert "lab/rx/1: it is not running" in describe("lab/rx/1", status=1)
    site.start()
    proxy = site.proxy("lab/rx/1", (DevState.ON, DevState.STANDBY))
    wait_until(lambda: "sim_set" in proxy.get_command_list())
    page = describe(site.full_name("lab/rx/1"))
    live, declared = rows(page), rows(describe("KatcpBridge"))
    assert "| DevDouble | read | K |" in live["rx_lna_temp"]
    assert 'Label "rx.lna-temp".' in live["rx_lna_temp"]
    assert "DevVarStringArray" in live["sim_set"]
    assert set(declared) <= set(live)
    for name in ("adminMode", "healthInfo", "badInputs", "Port"):
        assert live[name] == declared[name]
    assert "secret-host" not in page
