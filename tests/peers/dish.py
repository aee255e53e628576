"""A plain Tango dish that clears `on_target` only a moment after it has accepted `Slew`."""

import threading

import tango
from tango.server import Device, attribute, command


class Dish(Device):
    def init_device(self):
        super().init_device()
        self._az, self._on_target, self._heard = 0.0, True, []
        self.set_state(tango.DevState.ON)

    @attribute(dtype=bool, change_event_implemented=True, change_event_detect=False)
    def on_target(self):
        return self._on_target

    @attribute(dtype=(str,), max_dim_x=100)
    def heard(self):
        return self._heard

    @command(dtype_in=float)
    def Slew(self, az):
        """The slew goes on until `Arrive`."""
        if az != self._az:
            self._az = az
            threading.Timer(0.5, self._leave).start()

    @command
    def Arrive(self):
        self._show(True)

    @command
    def Wobble(self):
        """Be off target so briefly that only an event can tell."""
        with tango.AutoTangoMonitor(self):
            self._show(False)
            self._show(True)

    @command(dtype_in=str)
    def Do(self, word):
        self._heard.append(word)

    def _leave(self):
        with tango.EnsureOmniThread():
            self._show(False)

    def _show(self, on_target):
        self._on_target = on_target
        self.push_change_event("on_target", on_target)


if __name__ == "__main__":
    Dish.run_server()
