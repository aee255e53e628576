"""An instrument that is a PyTango device, with none of this project's code. See `instruments`."""

import asyncio
import contextlib
import sys
import threading
import time

import tango
from tango.server import Device

from tests.campaign.instruments import Instrument, operate

DEVICE = "trial/plain/1"
_SERVER = "Plain/one"
_LOADS = ("alarmsLoad", "archiverLoad", "masterLoad", "subarrayLoad")
_STEADY = (*(f"p{n}" for n in range(100)), *_LOADS)
"""These are 0, unless they are ordered to chatter."""
_BATCH_PERIOD = 0.002
_LARGEST_BATCH = 100
"""So that catching up does not hold back the ticks."""


class Plain(Device):
    """Its events are stamped by the instrument's clock, and its reads by Tango with the host's."""

    def init_device(self):
        super().init_device()
        self.values = dict.fromkeys(("tick", "beat", "level", *_STEADY), 0.0)
        for name in self.values:
            self.add_attribute(tango.Attr(name, tango.DevDouble), self._read)
            self.set_change_event(name, True, False)
        self.set_change_event("State", True, False)
        self.set_state(tango.DevState.ON)

    def _read(self, attribute):
        attribute.set_value(self.values[attribute.get_name()])


class Source(Instrument):
    @contextlib.asynccontextmanager
    async def running(self):
        self._device = tango.Util.instance().get_device_by_name(DEVICE)
        task = asyncio.create_task(self._chatter())
        yield
        task.cancel()

    def step(self):
        for name, value in self.values().items():
            self._set(name, value)

    def _set(self, name, value):
        if self._device.values.get(name, value) != value:
            self._device.values[name] = value
            if not self.orders.is_quiet:
                valid = tango.AttrQuality.ATTR_VALID
                self._device.push_change_event(name, value, time.time(), valid)

    async def _chatter(self):
        while True:
            await asyncio.sleep(0.05)
            if not (chatter := self.orders.chatter):
                continue
            (name, rate), began, count = chatter, time.monotonic(), 0
            while self.orders.chatter == chatter:
                for _ in range(min(int((time.monotonic() - began) * rate) - count, _LARGEST_BATCH)):
                    count += 1
                    self._set(name, 100.0 * (count % 2))
                await asyncio.sleep(_BATCH_PERIOD)
            self._set(name, 0.0)


def _register():
    info = tango.DbDevInfo()
    info.name, info._class, info.server = DEVICE, "Plain", _SERVER
    while True:
        with contextlib.suppress(tango.DevFailed):
            return tango.Database().add_server(_SERVER, info, with_dserver=True)
        time.sleep(0.2)


def main(address, bridge, record):
    def work():
        with tango.EnsureOmniThread():
            asyncio.run(operate(Source(address, bridge, record)))

    _register()
    arguments = [_SERVER.partition("/")[2], "-ORBendPoint", f"giop:tcp:{address}:"]
    Plain.run_server(arguments, post_init_callback=threading.Thread(target=work, daemon=True).start)


if __name__ == "__main__":
    main(*sys.argv[1:])
