"""A device that keeps Tango's event thread busy, as a long backlog does."""

import time

import tango
from tango.server import command

from ska_elements.devices import ElementDevice, serve


class SlowListener(ElementDevice):
    def start(self, stack):
        stack.callback(print, "wound down")

    @command(dtype_in=str)
    def Listen(self, name):
        device, _, attribute = name.rpartition("/")
        self.source = tango.DeviceProxy(device)
        self.source.subscribe_event(attribute, tango.EventType.ARCHIVE_EVENT, self.take)

    def take(self, event):
        if not event.err and event.attr_value.value:
            print("busy")
            time.sleep(600)


if __name__ == "__main__":
    serve(SlowListener, name="SlowListener")
