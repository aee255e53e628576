"""SecopBridge through Tango, against frappy, scripted nodes and its own simulator."""

import json
import signal
import time

import numpy as np
import pytest
import tango
from tango import AttrQuality, DevState

from ska_elements.model import HealthState, SimulationMode
from tests.harness import free_port, wait_until
from tests.protocols.secop.peers import (
    DOUBLE,
    STRING,
    ScriptedNode,
    attribute_names,
    command,
    frappy_command,
    in_thread,
    parameter,
    report,
)
from tests.protocols.secop.test_datatypes import BLOB, CASES, ENUM, SCALED, array, plain

NAME = "lab/cryostat/1"


def bridge(site, state=DevState.ON, **settings):
    patient = {"CommandTimeout": 30, "SilenceTimeout": 60}
    site.add("SecopBridge", NAME, **{"Host": "127.0.0.1", **patient, **settings})
    server = site.start()
    proxy = site.proxy(NAME, state)
    proxy.set_timeout_millis(40_000)
    return proxy, server


def reason(action, *arguments):
    with pytest.raises(tango.DevFailed) as caught:
        action(*arguments)
    return caught.value.args[0].reason


def test_a_frappy_node_is_driven_killed_and_replaced(site):
    port = free_port()
    proxy, server = bridge(site, DevState.UNKNOWN, Port=port, NodeLogLevel="Info")
    frappy = site.run(frappy_command(site.folder, port, "cryo", "cmds"))
    wait_until(lambda: proxy.connected)
    assert proxy.cryo_value == pytest.approx(40, abs=2)
    assert json.loads(proxy.Read("cryo:target")) == 40
    config = proxy.get_attribute_config("cryo_target")
    assert (config.label, config.unit, float(config.min_value)) == ("cryo:target", "K", 0)
    assert (proxy.equipment_id, proxy.cryo_mode.name) == ("peer", "ramp")

    proxy.cryo__pid_1 = 12
    assert (json.loads(proxy.cryo__pid), proxy.cryo__i) == ([400, 12, 0], 12)
    temperature = site.events(f"{NAME}/cryo_value")
    wait_until(lambda: proxy.cryo_status_0.name == "IDLE")
    proxy.cryo_target = 44
    assert proxy.cryo_status_0.name == "BUSY"
    assert proxy["cryo_value"].quality == AttrQuality.ATTR_CHANGING
    proxy.cryo_ramp = 600
    temperature.wait(lambda event: event.quality == AttrQuality.ATTR_VALID and event.value > 42.5)

    proxy.cryo_ramp = 1
    proxy.cryo_target = 300
    proxy.cryo_stop()
    assert proxy.cryo_target < 50

    assert proxy.cmds__t('[0, ""]') == "0 ''"
    assert proxy.cmds__s('{"a": 0.5, "b": "x"}') == "a=0.5 b='x'"
    assert proxy.cmds__n() == 2
    proxy.cmds__a([1.5, 2])
    assert reason(proxy.cmds__a, [1, -2]) == "RangeError"
    assert reason(proxy.cmds__t, '["a", "b"]') == "WrongType"
    assert proxy.badInputs == 0

    frappy.kill()
    temperature.wait_quality(AttrQuality.ATTR_INVALID)
    wait_until(lambda: (proxy.state(), proxy.healthState) == (DevState.UNKNOWN, HealthState.FAILED))
    assert reason(proxy.cryo_stop) == "NotConnected"

    site.run(frappy_command(site.folder, port, "cryo", "level"))
    wait_until(lambda: proxy.connected)
    temperature.wait(lambda event: event.quality != AttrQuality.ATTR_INVALID)
    assert 0 <= proxy["level_value"].value <= 100
    assert not [name for name in proxy.get_command_list() if name.startswith("cmds")]
    assert "description has changed" in server.output


def test_a_frozen_frappy_node_is_noticed_and_modules_can_be_left_out(site):
    port = free_port()
    frappy = site.run(frappy_command(site.folder, port, "cryo", "level"))
    proxy, _ = bridge(site, Port=port, SilenceTimeout=2, Exclude=["cryo:*", "*:status.*"])
    assert [label for label in attribute_names(proxy) if ":" in label] == [
        "level:value",
        "level:status",
        "level:pollinterval",
    ]
    level = site.events(f"{NAME}/level_value")
    frappy.send(signal.SIGSTOP)
    level.wait_quality(AttrQuality.ATTR_INVALID)
    wait_until(lambda: "silent for 2 s" in proxy.status())
    frappy.send(signal.SIGCONT)
    level.wait_quality(AttrQuality.ATTR_VALID)


def test_every_type_is_read_written_and_passed_through_tango(site):
    cases = [
        *((info, wire, value) for info, _, _, wire, value in CASES),
        (array({"type": "bool"}), [False, True], [False, True]),
        (array(array(DOUBLE)), [[1.0], [2.0]], [[1], [2]]),
        (array(array(DOUBLE)), [], []),
        (array(STRING), [], []),
        (array(array(STRING)), [["a", "b"]], [["a", "b"]]),
        (array(array(ENUM)), [[5, -1]], [[2, 0]]),
    ]
    arguments = [
        (DOUBLE, "0.0", 0),
        (SCALED, "3", 0.3),
        ({"type": "int"}, "0", 0),
        ({"type": "bool"}, "false", False),
        (STRING, '""', ""),
        (ENUM, "0", "off"),
        (BLOB, '"AP8="', [0, 255]),
        (BLOB, '""', []),
        (array(DOUBLE), "[]", []),
        (array({"type": "bool"}), "[false,true]", [False, True]),
        (array(STRING), '[""]', [""]),
        (array(ENUM), "[5,0]", ["0.1W", "off"]),
    ]
    module, initial, replies = {}, [], {}
    for index, (info, wire, _) in enumerate(cases):
        data = json.dumps(wire, separators=(",", ":"))
        module[f"p{index}"] = parameter(info, readonly=False)
        initial.append(f"update m:p{index} [{data},{{}}]")
        replies[f"change m:p{index} {data}"] = [f"changed m:p{index} [{data},{{}}]"]
    for index, (info, data, _) in enumerate(arguments):
        module[f"c{index}"] = command(info, info)
        replies[f"do m:c{index} {data}"] = [f"done m:c{index} [{data},{{}}]"]

    node = ScriptedNode(report(m=module), initial, replies)
    with in_thread(node) as (port, _):
        proxy, _ = bridge(site, Port=port, CommandTimeout=10)
        for index, (info, _, value) in enumerate(cases):
            assert np.array(proxy[f"m_p{index}"].value).tolist() == value, info
            proxy.write_attribute(f"m_p{index}", value)
        for index, (info, _, value) in enumerate(arguments):
            assert plain(proxy.command_inout(f"m_c{index}", value)) == value, info
        assert set(replies) <= set(node.requests)
        assert proxy.badInputs == 0


def test_awkward_names_and_a_late_reply(site):
    modules = report(
        a_b={"c": parameter(DOUBLE, constant=1)},
        a={"b_c": parameter(DOUBLE, constant=2), "x": parameter(DOUBLE, readonly=False)},
    )
    node = ScriptedNode(modules, ['update a:x [0,{"t":1000.5}]'])
    with in_thread(node) as (port, send):
        proxy, _ = bridge(site, Port=port, CommandTimeout=0.2)
        names = attribute_names(proxy)
        assert [proxy[names[label]].value for label in ("a_b:c", "a:b_c")] == [1, 2]
        assert proxy["a_x"].time.totime() == 1000.5
        assert reason(proxy.write_attribute, "a_x", 5) == "OutcomeUnknown"
        wait_until(lambda: "change a:x 5.0" in node.requests)
        send("changed a:x [5,{}]")
        wait_until(lambda: proxy.a_x == 5)


def test_the_simulator_and_its_faults_through_the_bridge(site):
    proxy, server = bridge(site, Host=None, simulationMode=SimulationMode.TRUE)
    assert proxy.get_attribute_config("types__scaled").unit == "kOhm"
    assert proxy.types__matrix.tolist() == [[1, 2, 3], [4, 5, 6]]
    proxy.types__scaled = 0.3
    assert reason(proxy.write_attribute, "types__scaled", 0.2) == "API_WAttrOutsideLimit"
    proxy.types__enum = "reverse"
    assert proxy.Read("types:_enum") == "-1"
    proxy.types__array = []
    assert proxy.Read("types:_array") == "[]"
    assert "cryo" in json.loads(proxy.Describe())["modules"]

    ramp = site.events(f"{NAME}/cryo_ramp")
    proxy.faults__fail("cryo:ramp")
    ramp.wait_quality(AttrQuality.ATTR_INVALID)
    proxy.faults__status("ERROR")
    assert proxy["cryo_value"].quality == AttrQuality.ATTR_ALARM
    wait_until(lambda: (proxy.state(), proxy.healthState) == (DevState.ALARM, HealthState.FAILED))
    assert "cryo is in ERROR (400): simulated fault" in str(proxy.healthInfo)
    server.wait_for("cryo: status forced to 400")
    proxy.faults__clear()
    ramp.wait_quality(AttrQuality.ATTR_VALID)
    assert ramp.values == [60, None, 60]
    wait_until(lambda: (proxy.state(), proxy.healthState) == (DevState.ON, HealthState.OK))

    proxy.faults__skew(3600)
    proxy.cryo_ramp = 30
    assert proxy["cryo_ramp"].time.totime() <= time.time()
    proxy.faults__send("nonsense")
    assert proxy.badInputs == 1
    proxy.faults__rebuild()
    wait_until(lambda: proxy["helium_value"].value == 82.5)
