"""The floor under the benchmarks: a PyTango device with none of this project's code."""

import itertools
import threading
import time

import tango
from tango.server import Device, attribute, command, device_property

BATCH_PERIOD = 0.001

_instances = itertools.count()


class Bare(Device):
    """Has the double attributes s0, s1 and so on."""

    Attributes = device_property(dtype=int, default_value=1)

    def init_device(self):
        super().init_device()
        self._names = [f"s{number}" for number in range(self.Attributes)]
        start = time.monotonic()
        for name in self._names:
            self.add_attribute(tango.Attr(name, tango.DevDouble), self._read)
        self._add_seconds = time.monotonic() - start
        for name in self._names:
            self.set_change_event(name, True, False)

    def _read(self, attribute):
        attribute.set_value(0.0)

    @attribute(dtype=float, unit="s", doc="How long add_attribute took for them all.")
    def addSeconds(self):
        return self._add_seconds

    @command(dtype_in=(float,), doc_in="Events a second, or 0 for no pause; then their number.")
    def Push(self, arguments):
        rate, total = arguments
        threading.Thread(target=self._push, args=(float(rate), int(total)), daemon=True).start()

    def _push(self, rate, total):
        names, valid = self._names, tango.AttrQuality.ATTR_VALID
        with tango.EnsureOmniThread():
            start, sent = time.monotonic(), 0
            while sent < total:
                time.sleep(BATCH_PERIOD)
                due = min(total, int((time.monotonic() - start) * rate)) if rate else total
                now = time.time()
                for number in range(sent, due):
                    self.push_change_event(names[number % len(names)], number + 1.0, now, valid)
                sent = due


def start_bare(site, attributes):
    """Run a Bare device in a process of its own, and return the process and a proxy."""
    instance = f"b{next(_instances)}"
    name = f"benchmark/bare/{instance}"
    site.add("Bare", name, server=f"Bare/{instance}", Attributes=attributes)
    return site.start(instance, module="benchmarks.bare"), site.proxy(name)


if __name__ == "__main__":
    Bare.run_server()
