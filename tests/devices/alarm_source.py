"""Plain PyTango devices for alarm rules to watch. They use nothing of ours."""

import enum
import json
import time

import tango
from tango.server import Device, attribute, command, run


class Mode(enum.IntEnum):
    ONLINE = 0
    OFFLINE = 1
    MAINTENANCE = 2
    NOT_FITTED = 3
    RESERVED = 4


class Health(enum.IntEnum):
    OK = 0
    DEGRADED = 1
    FAILED = 2


def _pushed(name, **options):
    def read(device):
        return device.readings[name]

    return attribute(fget=read, change_event_implemented=True, change_event_detect=False, **options)


class Gauge(Device):
    p = _pushed("p", dtype=float)
    t = _pushed("t", dtype=float)
    arr = _pushed("arr", dtype=(float,), max_dim_x=8)
    healthState = _pushed("healthState", dtype=Health)
    slow = attribute(dtype=float, fget=lambda device: device.readings["slow"])

    def init_device(self):
        super().init_device()
        first = {"p": 0.0, "t": 0.0, "arr": [0.0], "healthState": 0, "slow": 0.0, "adminMode": 0}
        self.readings = {
            name: (value, time.time(), tango.AttrQuality.ATTR_VALID)
            for name, value in first.items()
        }
        self.calls = []
        self.set_state(tango.DevState.ON)

    @command(dtype_in=str)
    def Set(self, text):
        for name, value, stamp in json.loads(text):
            quality = tango.AttrQuality(value is None)
            self.readings[name] = (value or 0, stamp or time.time(), quality)
            if name != "slow":
                self.push_change_event(name, *self.readings[name])

    @command(dtype_in=str)
    def Tell(self, text):
        self.calls.append(text)

    @command
    def Close(self):
        self.calls.append("closed")

    @command(dtype_out=(str,))
    def Calls(self):
        return self.calls


class ModalGauge(Gauge):
    adminMode = _pushed("adminMode", dtype=Mode)


if __name__ == "__main__":
    run((Gauge, ModalGauge))
