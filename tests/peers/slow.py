"""Devices with long-running commands, for tests to steer. Also serves those of `rig`."""

import json
import os
import time
from typing import ClassVar

from tango import DevState
from tango.server import command

from ska_elements.devices import ElementDevice, Subarray, long_running, published, serve, setting
from ska_elements.model import DataType, ElementError
from tests.peers.rig import EchoBridge, Plain, Rig


class Slow(ElementDevice):
    """Notes each command in a file that others share. Files beside it hold or fail a command."""

    Journal = setting(str, "The file.")
    gain = published(DataType.FLOAT64, "Gain", "", write=lambda device, value: device.tune(value))
    serialNumber = published(DataType.STRING, "Serial number", "")

    def start(self, stack):
        self.publish("gain", 1.0)
        self.publish("serialNumber", f"SN-{self.get_name()[-1]}")

    def tune(self, value):
        if value > 10:
            raise ValueError("the gain is too high")
        self.publish("gain", value)

    def carry_out(self, task, what):
        member = self.get_name().rpartition("/")[2]
        task.progress(50)
        while os.path.exists(f"{self.Journal}.hold.{member}"):
            task.sleep(0.01)
        if os.path.exists(f"{self.Journal}.fail.{member}"):
            raise ElementError("Stuck", "it is stuck")
        with open(self.Journal, "a") as journal:
            print(member, what, file=journal)

    @long_running()
    def On(self, task):
        self.carry_out(task, "On")
        self.set_state(DevState.ON)

    @long_running()
    def Off(self, task):
        self.carry_out(task, "Off")
        self.set_state(DevState.OFF)

    @long_running(allowed_in=DevState.ON, dtype_in=str)
    def Do(self, task, what):
        self.carry_out(task, what)

    @long_running(dtype_in=(int,))
    def Add(self, task, numbers):
        return json.dumps(sum(numbers))

    @command(dtype_in=str)
    def SetState(self, name):
        self.set_state(DevState[name])


class Stubborn(Subarray):
    """An element team's subarray, whose hooks write to the journal and ignore an abort."""

    Journal = setting(str, "The file.")
    configure_fields: ClassVar = {"beams": {"type": "integer"}}

    def note(self, what):
        while os.path.exists(f"{self.Journal}.hold.{what.split()[0]}"):
            time.sleep(0.01)
        with open(self.Journal, "a") as journal:
            print(what, file=journal)

    def configure(self, task, configuration):
        if configuration.get("beams", 0) < 0:
            raise ValueError("beams cannot be negative")
        self.note(f"configure {configuration.get('beams')}")

    def scan(self, task, arguments):
        self.note("scan")

    def end_observation(self, task):
        self.note("end")

    @command(dtype_in=str)
    def Break(self, reason):
        self.fault(reason)


class Journal:
    """The test's side of the files."""

    def __init__(self, site):
        self.path = site.folder / "journal"
        self.path.touch()

    def take(self):
        lines = self.path.read_text().splitlines()
        self.path.write_text("")
        return lines

    def switch(self, kind, member):
        """The file that holds or fails a device's commands while it exists."""
        return self.path.with_name(f"journal.{kind}.{member}")


if __name__ == "__main__":
    serve(Slow, Stubborn, Rig, Plain, EchoBridge, name="ElementServer")
