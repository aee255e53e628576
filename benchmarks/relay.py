"""The floor under the roll-up benchmark: a relay with none of this project's code."""

import queue
import threading

import tango
from tango.server import Device, attribute, device_property


class Relay(Device):
    """Passes one device's healthState on: a callback, a queue and a thread that pushes."""

    Source = device_property(dtype=str)

    @attribute(dtype=int, change_event_implemented=True, change_event_detect=False)
    def healthState(self):
        return 0

    def init_device(self):
        super().init_device()
        self._queue, self._source = queue.SimpleQueue(), tango.DeviceProxy(self.Source)
        self._source.subscribe_event("healthState", tango.EventType.CHANGE_EVENT, self._queue.put)
        threading.Thread(target=self._push, daemon=True).start()

    def _push(self):
        with tango.EnsureOmniThread():
            while event := self._queue.get():
                if not event.err:
                    self.push_change_event("healthState", event.attr_value.value)


if __name__ == "__main__":
    Relay.run_server()
