"""Plain PyTango devices for the console to show, beside the rigs."""

import sys

import numpy as np
import tango
from tango.server import Device, attribute, command

from ska_elements.devices import serve
from tests.peers.rig import Plain, Rig
from tests.peers.slow import Slow


class Types(Device):
    """Hands back what it is given."""

    frame = attribute(dtype=((float,),), max_dim_x=8, max_dim_y=8, fget="_get", fset="_set")
    wave = attribute(dtype=(np.int16,), max_dim_x=8, fget="_get_wave", fset="_set_wave")
    gain = attribute(
        dtype=float, unit="dB", min_value=0, max_value=31.5, fget=lambda _: 3, fset=lambda *_: None
    )
    marked = attribute(
        dtype="DevEnum", enum_labels=["<b>a</b>%{x}"], unit="<i>&amp;", fget=lambda _: 0
    )
    level = attribute(dtype=float, unit="<b>K", max_alarm=40, max_warning=30, fget=lambda _: 20)
    startTime = attribute(dtype=float, fget=lambda _: 1_700_000_000.5)
    controlMode = attribute(
        dtype="DevEnum", enum_labels=["POSITION", "VELOCITY"], fget=lambda self: 1
    )
    _frame = np.arange(30.0).reshape(5, 6)
    _wave = (1, 5, 2)

    def dev_state(self):
        return tango.DevState.ON

    def _get(self):
        return self._frame

    def _set(self, value):
        self._frame = np.array(value)

    def _get_wave(self):
        return self._wave

    def _set_wave(self, value):
        self._wave = np.array(value)

    @command(dtype_in=tango.DevVarLongStringArray, dtype_out=tango.DevVarLongStringArray)
    def Pair(self, pair):
        return pair

    @command(dtype_in=tango.DevState, dtype_out=tango.DevState)
    def Same(self, state):
        return state

    @command(dtype_in=bool, dtype_out=bool)
    def Not(self, flag):
        return not flag


def _wide():
    """A class with 10,000 attributes. Adding them one by one would ask the database each time."""

    def numbered(n):
        label = f"rack{n // 100}.slot-{n % 100}"
        return attribute(dtype="DevLong", label=label, fget=lambda device: 2 * n)

    return type(Device)("Wide", (Device,), {f"a{n}": numbered(n) for n in range(10_000)})


def start(site, instance="one", options=None, **classes):
    """Serve `lab/test/NAME` for each keyword, whose value is the class."""
    for name, tango_class in classes.items():
        site.add(tango_class, f"lab/test/{name}", instance)
    return site.start(instance, module="tests.console.devices", **options or {})


if __name__ == "__main__":
    wide = [_wide()] if "wide" in sys.argv else []
    serve(Plain, Rig, Slow, Types, *wide, name="ElementServer")
