"""An instrument on katcp 0.9.3, for its own environment. Arguments: PORT 4|5.0|5.1."""

import sys
import threading
import time

import katcp
from katcp import Sensor
from katcp.kattypes import Float, Str, request, request_timeout_hint, return_reply

FLAGS = {
    "4": katcp.ProtocolFlags(4, 0, {b"M"}),
    "5.0": katcp.ProtocolFlags(5, 0, {b"M"}),
    "5.1": katcp.ProtocolFlags(5, 1, {b"M", b"I", b"T", b"B"}),
}
VERSION = sys.argv[2]


class Instrument(katcp.DeviceServer):
    PROTOCOL_INFO = FLAGS[VERSION]
    VERSION_INFO = ("old", 1, 0)
    BUILD_INFO = ("old", 1, 0, "rc2")

    def setup_sensors(self):
        for sensor, value in [
            (Sensor.float("psu.voltage", "Supply", "V", [0.0, 5.0]), 4.5),
            (Sensor.integer("count", "Count", "", [0, 9]), 3),
            (Sensor.lru("fan", "Fan"), Sensor.LRU_NOMINAL),
            (Sensor.timestamp("synced", "Last synchronised"), 1600000000.5),
            (Sensor.discrete("mode", "Mode", "", ["idle", "remote-point"]), "remote-point"),
        ]:
            sensor.set(1700000000.25, Sensor.NOMINAL, value)
            self.add_sensor(sensor)

    @request(Float())
    @return_reply()
    def request_set_voltage(self, req, volts):
        """Set the supply."""
        status = Sensor.NOMINAL if volts <= 5 else Sensor.ERROR
        self.get_sensor("psu.voltage").set(1700000001.5, status, volts)
        return ("ok",)

    @request(Float(), Str())
    @return_reply(Str())
    def request_slow(self, req, seconds, word):
        """Return a word after a while."""
        time.sleep(seconds)
        return ("ok", word)

    if VERSION == "5.1":
        request_slow = request_timeout_hint(30)(request_slow)


server = Instrument("127.0.0.1", int(sys.argv[1]))
server.start()
server.wait_running()
print("listening", flush=True)
threading.Event().wait()
