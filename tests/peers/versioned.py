"""A plain Tango device with firmware, and versions of awkward types. Also serves those of `rig`."""

import math

import tango
from tango.server import attribute, command

from ska_elements.devices import serve
from tests.peers.rig import Plain, Rig


class Versioned(Plain):
    firmware = "1.0"

    @attribute(dtype=str)
    def firmwareVersion(self):
        return self.firmware

    @command(dtype_in=str)
    def Load(self, version):
        if version == "bad":
            raise ValueError("the image is damaged")
        self.firmware = version

    @attribute(dtype=((float,),), max_dim_x=2, max_dim_y=2)
    def versionImage(self):
        return [[1.5, math.nan]]

    @attribute(dtype=(bool,), max_dim_x=2)
    def versionFlags(self):
        return [True]

    @attribute(dtype=tango.DevEncoded)
    def serialBytes(self):
        return "raw", b"ab"

    @attribute(dtype=tango.DevState)
    def serialState(self):
        return tango.DevState.ON

    @attribute(dtype=(tango.DevState,), max_dim_x=2)
    def serialStates(self):
        return [tango.DevState.OFF]

    @attribute(dtype=int)
    def serialBroken(self):
        raise OSError("no reply")


if __name__ == "__main__":
    serve(Versioned, Plain, Rig, name="ElementServer")
