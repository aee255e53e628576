"""A plain PyTango device whose events are missing, wrongly stamped, or far too many."""

import threading
import time

import tango
from tango.server import Device, attribute, command, run

MODULE = "tests.peers.unreliable"
_EVENTS = {"change_event_implemented": True, "change_event_detect": False}


class Unreliable(Device):
    """Its attributes `a` and `b` declare change events. Reads are stamped by the true clock."""

    a = attribute(dtype=float, fget=lambda self: self.read("a"), **_EVENTS)
    b = attribute(dtype=float, fget=lambda self: self.values["b"], **_EVENTS)

    def init_device(self):
        self.values, self.offset, self.chatters = {"a": 0.0, "b": 0.0}, 0.0, False
        self.read_time = 0.0

    def read(self, name):
        time.sleep(self.read_time)
        return self.values[name]

    def push(self, name, value):
        self.values[name] = value
        stamp = time.time() + self.offset
        self.push_change_event(name, value, stamp, tango.AttrQuality.ATTR_VALID)

    @command(dtype_in=float)
    def Offset(self, seconds):
        self.offset = seconds

    @command(dtype_in=float)
    def ReadTime(self, seconds):
        self.read_time = seconds

    @command(dtype_in=float)
    def Push(self, value):
        self.push("a", value)

    @command(dtype_in=float)
    def Slip(self, value):
        """Change `a` with no event."""
        self.values["a"] = value

    @command(dtype_in=float)
    def Pulse(self, seconds):
        self.push("a", 9.0)
        time.sleep(seconds)
        self.push("a", 0.0)

    @command(dtype_in=int)
    def Chatter(self, rate):
        """Toggle `b` at some hertz, or stop."""

        def toggle():
            with tango.EnsureOmniThread():
                began, count = time.monotonic(), 0
                while self.chatters:
                    count += 1
                    self.push("b", float(count % 2))
                    time.sleep(max(0, began + count / rate - time.monotonic()))

        self.chatters = rate > 0
        threading.Thread(target=toggle, daemon=True).start()


if __name__ == "__main__":
    run((Unreliable,))
