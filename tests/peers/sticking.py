"""A device that gets stuck in each of the ways that Tango's ping does not show."""

import ctypes
import os
import sys
import threading
import time

from tango.server import command, run

from ska_elements.devices import ElementDevice, serve
from ska_elements.runtime.loop import Loop
from ska_elements.runtime.server import watchdog


class Sticking(ElementDevice):
    def start(self, stack):
        self.freed = threading.Event()

    @command(dtype_in=str)
    def Stick(self, where):
        def stay_here(*_):
            self.freed.wait()

        async def block():
            stay_here()

        def hold_the_gil():
            time.sleep(0.2)
            ctypes.PyDLL(None).pause()

        if where == "monitor":
            stay_here()
        elif where == "worker":
            self.worker.soon(stay_here)
        elif where == "publisher":
            self.signals.outbox._tick = stay_here
        elif where == "link":
            Loop(f"link {self.get_name()}").start(block)
        else:
            threading.Thread(target=hold_the_gil).start()

    @command()
    def BeBusy(self):
        """Leave the worker no idle moment, with jobs that each end."""
        self.worker.soon(self._work)

    def _work(self):
        time.sleep(0.05)
        self.worker.soon(self._work)

    @command()
    def Free(self):
        self.freed.set()


def main():
    watchdog.PATIENCE, watchdog._PERIOD = 1.0, 0.25
    if os.environ.get("WITHOUT_SERVE"):
        run([Sticking], args=["Sticking", *sys.argv[1:]])
    else:
        serve(Sticking, name="Sticking")


if __name__ == "__main__":
    main()
