"""The floor under the protection benchmark: a relay with none of this project's code."""

import queue
import threading

import tango
from tango.server import Device, device_property


class Stower(Device):
    """Calls `stow` when the wind is high: a callback, a queue and a thread that calls."""

    Source = device_property(dtype=str)
    Dish = device_property(dtype=str)

    def init_device(self):
        super().init_device()
        self._queue, self._source = queue.SimpleQueue(), tango.DeviceProxy(self.Source)
        self._source.subscribe_event("p", tango.EventType.CHANGE_EVENT, self._queue.put)
        threading.Thread(target=self._relay, daemon=True).start()

    def _relay(self):
        with tango.EnsureOmniThread():
            dish = tango.DeviceProxy(self.Dish)
            # With a plain list, PyTango would ask for the command's type at each call.
            nothing = tango.DeviceData()
            nothing.insert(tango.CmdArgType.DevVarStringArray, [])
            while event := self._queue.get():
                if not event.err and event.attr_value.value > 15:
                    dish.command_inout("stow", nothing)


if __name__ == "__main__":
    Stower.run_server()
