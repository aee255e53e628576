"""A plain Tango device that forgets its setting in Init, and is never seen to leave ON."""

from tango import DevState
from tango.server import Device, attribute


class Forgetful(Device):
    def init_device(self):
        super().init_device()
        self._gain = 0.0
        self.set_state(DevState.ON)

    @attribute(dtype=float)
    def gain(self):
        return self._gain

    @gain.write
    def gain(self, value):
        self._gain = value


if __name__ == "__main__":
    Forgetful.run_server()
