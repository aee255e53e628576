"""Devices whose threads are still calling Tango when their server ends."""

import tango
import tango.server

from ska_elements.devices.element.device import ElementDevice
from ska_elements.runtime.server.main import serve
from ska_elements.runtime.worker import start_thread


def make_proxies(name):
    while True:
        tango.DeviceProxy(name)


class Lingerer(ElementDevice):
    def activate(self, stack):
        def linger(_):
            if not self.heard:
                self.heard = True
                for _ in range(4):
                    start_thread("lingering", lambda: make_proxies("sys/database/2"))
                print("lingering", flush=True)

        self.heard = False
        stack.enter_context(self.subscriber()).watch("test/master/1/healthState", linger)

    def delete_device(self):
        super().delete_device()
        print("ours is deleted", flush=True)


class Plain(tango.server.Device):
    def delete_device(self):
        print("the plain one is deleted", flush=True)


if __name__ == "__main__":
    serve(Lingerer, Plain, name="ElementServer")
