"""Instruments whose clocks are wrong, behind each kind of bridge."""

import signal
import time

import pytest
from tango import DevState

from ska_elements.model import HealthState, SimulationMode
from tests.harness import BIN, free_port, wait_for_port, wait_until

pytestmark = pytest.mark.system

SETTERS = {
    "KatcpBridge": lambda bridge, seconds: bridge.sim_clock([str(seconds)]),
    "SecopBridge": lambda bridge, seconds: bridge.faults__skew(seconds),
    "McsBridge": lambda bridge, seconds: bridge.Request(f"CLK {seconds}"),
    "DelayLineBridge": lambda bridge, seconds: bridge.SimulateFault(
        f"TRLY1 {'ahead' if seconds > 0 else 'behind' if seconds else 'recover'}"
    ),
    "SkewedBridge": lambda bridge, seconds: bridge.write_attribute("skew", seconds),
}
MOVING = {
    "KatcpBridge": "rx_lna_temp",
    "SecopBridge": "cryo_value",
    "McsBridge": "TEMPERATURE",
    "DelayLineBridge": "TRLY1_DiffPos",
}


def test_each_bridge_tells_a_wrong_clock_and_goes_on_showing_new_values(site):
    for kind in MOVING:
        site.add(kind, f"test/{kind}/1", simulationMode=SimulationMode.TRUE)
    site.add("SkewedBridge", "test/SkewedBridge/1", "skewed/own")
    site.start()
    site.start("own", module="tests.peers.skewed")
    bridges = {kind: site.proxy(f"test/{kind}/1", DevState.ON) for kind in SETTERS}
    wait_until(lambda: all(b.healthState == HealthState.OK for b in bridges.values()))
    events = {kind: site.events(f"test/{kind}/1/{name}") for kind, name in MOVING.items()}
    for seconds, words in [(3600, " s ahead of this"), (-3600, " s behind this"), (0, "")]:
        for kind, bridge in bridges.items():
            SETTERS[kind](bridge, seconds)
        health = HealthState.DEGRADED if seconds else HealthState.OK
        for kind, bridge in bridges.items():
            wait_until(
                lambda b=bridge, s=seconds, h=health, w=words: (
                    b.clockOffset == pytest.approx(s, abs=4)
                    and b.healthState == h
                    and w in " ".join(b.healthInfo)
                ),
                what=f"{kind} at {seconds}",
            )
        for each in events.values():
            each.received.clear()
        wait_until(lambda: all(len(set(each.values) - {None}) > 1 for each in events.values()))


def test_a_bridge_that_was_held_up_does_not_blame_its_instrument(site):
    port = free_port()
    site.run([BIN / "ska-elements", "sim", "katcp", "--port", port])
    wait_for_port(port)
    site.add("KatcpBridge", "test/rx/1", Host="127.0.0.1", Port=port, ClockTolerance=0.5)
    server = site.start()
    bridge = site.proxy("test/rx/1", DevState.ON)
    wait_until(lambda: bridge.clockOffset is not None)
    health, offsets = (site.events(f"test/rx/1/{name}") for name in ("healthState", "clockOffset"))
    values = site.events(f"test/rx/1/{MOVING['KatcpBridge']}")
    server.send(signal.SIGSTOP)
    time.sleep(5)  # the fault itself
    server.send(signal.SIGCONT)
    resumed = time.time()
    values.wait(lambda event: event.time.totime() > resumed + 4)
    assert set(health.values) == {HealthState.OK}
    assert all(abs(offset) < 3 for offset in offsets.values)
