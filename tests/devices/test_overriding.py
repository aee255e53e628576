import pytest
from tango import DevFailed, DevState

from ska_elements.model import AdminMode, SimulationMode
from tests.peers.overriders import OURS

UP = (DevState.ON, DevState.ALARM, DevState.STANDBY, DevState.OFF)


def test_overrides_of_start_and_activate_work_with_or_without_super(site):
    settings = {
        "KatcpBridge": {"simulationMode": SimulationMode.TRUE},
        "Capability": {"CapType": "Beam"},
        "Subarray": {"Master": "test/elementmaster/1"},
    }
    for kind in OURS:
        site.add(f"Forgetful{kind}", f"test/{kind}/1", **settings.get(kind, {}))
    site.add("Careful", "test/careful/1", simulationMode=SimulationMode.TRUE)
    site.add("ForgetfulLogger", "test/mixin/1", Inhibits="Calls if true")
    site.start(module="tests.peers.overriders")

    for kind in OURS:
        assert site.proxy(f"test/{kind}/1", UP).Calls() == ["start", "activate"], kind
    assert site.proxy("test/careful/1", UP).Calls() == ["before", "base", "after"]
    with pytest.raises(DevFailed, match="Calls is inhibited"):  # though it comes from a mixin
        site.proxy("test/mixin/1", UP).Calls()

    bridge = site.proxy("test/katcpbridge/1")
    bridge.Init()
    bridge.adminMode = AdminMode.OFFLINE
    bridge.adminMode = AdminMode.ONLINE
    assert site.proxy("test/katcpbridge/1", UP).Calls() == ["start", "activate", "activate"]
    assert bridge.connected
