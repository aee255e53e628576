"""An aiokatcp instrument, a bridge, a master and an alarm handler, each in its own process.

Run as a program, this file is the instrument.
"""

import asyncio
import signal
import sys

import aiokatcp
import pytest
from tango import AttrQuality, DevState

from ska_elements.model import HealthState
from tests.facility.launched import Launched, children
from tests.harness import BIN, PATIENCE, free_port, wait_until

NORMAL, ALARM, ACKNOWLEDGED = range(3)
FACILITY = """
devices:
  lab/elt/master:
    class: ElementMaster
    adminMode: ONLINE
    properties:
      Children: [lab/rx/1]
  lab/rx/1:
    class: KatcpBridge
    adminMode: ONLINE
    properties:
      Host: 127.0.0.1
      Port: PORT
  lab/elt/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties:
      Rules:
        - tag=Warm;formula=lab/rx/1/lna_temp > 25
"""


class Receiver(aiokatcp.DeviceServer):
    VERSION = "receiver-1.0"
    BUILD_STATE = "receiver-1.0.0"

    def __init__(self, port):
        super().__init__("127.0.0.1", port)
        self.sensors.add(aiokatcp.Sensor(float, "lna.temp", "The amplifier's temperature.", "K"))
        self.sensors.add(aiokatcp.Sensor(aiokatcp.DeviceStatus, "device-status", "Health."))
        self.measure(18.0)

    def measure(self, kelvin):
        status = aiokatcp.Sensor.Status.WARN if kelvin > 25 else aiokatcp.Sensor.Status.NOMINAL
        health = aiokatcp.DeviceStatus.DEGRADED if kelvin > 25 else aiokatcp.DeviceStatus.OK
        self.sensors["lna.temp"].set_value(kelvin, status)
        self.sensors["device-status"].set_value(health, status)

    async def request_heat(self, ctx, kelvin: float) -> None:
        """Set the temperature."""
        self.measure(kelvin)


@pytest.mark.forked
def test_a_fault_is_annunciated_and_everything_recovers_from_a_killed_instrument(tmp_path):
    port, file = free_port(), tmp_path / "lab.yaml"
    file.write_text(FACILITY.replace("PORT", str(port)))
    with Launched(tmp_path / "site") as site:
        instrument = site.run([sys.executable, "-m", "tests.test_end_to_end", port])
        up = site.launch("up", file)
        servers = children(up)
        assert set(servers) == {"database", "lab-elt-master", "lab-rx-1", "lab-elt-alarms"}
        bridge, handler = site.proxy("lab/rx/1", DevState.ON), site.proxy("lab/elt/alarms")
        temperature = site.events("lab/rx/1/lna_temp")
        health = site.events("lab/elt/master/healthState")
        alarm = site.events("lab/elt/alarms/alarmWarm")

        def wait_for_alarm(state, quality):
            alarm.wait(lambda reading: (reading.value, reading.quality) == (state, quality))

        temperature.wait_value(18)
        health.wait_value(HealthState.OK)
        wait_for_alarm(NORMAL, AttrQuality.ATTR_VALID)

        bridge.heat(["30"])
        assert temperature.wait_value(30).quality == AttrQuality.ATTR_WARNING
        wait_for_alarm(ALARM, AttrQuality.ATTR_ALARM)
        health.wait_value(HealthState.DEGRADED)
        handler.Ack(["Warm"])
        wait_for_alarm(ACKNOWLEDGED, AttrQuality.ATTR_ALARM)

        instrument.kill()
        temperature.wait_quality(AttrQuality.ATTR_INVALID)
        health.wait_value(HealthState.FAILED)
        status = site.run([BIN / "ska-elements", "status"])
        assert status.popen.wait(PATIENCE) == 0
        row = ["lab/rx/1", "KatcpBridge", "UNKNOWN", "FAILED", "ONLINE"]
        assert row in [line.split() for line in status.output.splitlines()]
        assert handler.alarmWarm == ACKNOWLEDGED, "losing the input must not clear the alarm"

        site.run([sys.executable, "-m", "tests.test_end_to_end", port])
        assert temperature.wait_value(18).quality == AttrQuality.ATTR_VALID
        wait_for_alarm(NORMAL, AttrQuality.ATTR_VALID)
        health.wait_value(HealthState.OK)
        wait_until(lambda: bridge.state() == DevState.ON)
        assert children(up) == servers, "no server needed a restart"

        # The same path works again after the bridge's own death.
        servers["lab-rx-1"].kill()
        up.wait_for("ElementServer/lab-rx-1 restarted")
        wait_until(lambda: bridge.heat(["40"]) or True)
        wait_for_alarm(ALARM, AttrQuality.ATTR_ALARM)
        health.wait_value(HealthState.DEGRADED)

        running = children(up).values()
        assert up.stop(signal.SIGINT) == 0
        assert not any(each.is_running() for each in running)


async def serve(port):
    receiver = Receiver(port)
    await receiver.start()
    await receiver.join()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
