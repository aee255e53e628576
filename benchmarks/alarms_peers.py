"""A source of inputs, and the floor under any alarm handler: a relay in bare PyTango."""

import functools
import queue
import random
import threading
import time

import tango
from tango.server import Device, command, device_property, run

LIMIT = 50
HIGH = 100.0


class _Many(Device):
    Attributes = device_property(dtype=int)

    def add_all(self, prefix, dtype, value):
        self.values = {f"{prefix}{number}": value for number in range(self.Attributes)}
        for name in self.values:
            self.add_attribute(tango.Attr(name, dtype), self._read)
            self.set_change_event(name, True, False)

    def push(self, name, value):
        self.values[name] = value
        self.push_change_event(name, value)

    def _read(self, attribute):
        attribute.set_value(self.values[attribute.get_name()])


def _in_thread(work):
    def run():
        with tango.EnsureOmniThread():
            work()

    threading.Thread(target=run, daemon=True).start()


class Source(_Many):
    """Has the doubles p0, p1 and so on."""

    def init_device(self):
        super().init_device()
        self.add_all("p", tango.DevDouble, 0.0)
        self._times = []

    @command(
        dtype_in=(float,), doc_in="How many to raise, the mean gap, and a pulse's length or 0."
    )
    def Raise(self, arguments):
        count, gap, pulse = arguments
        self._times = times = []
        gaps = random.Random(1)

        def work():
            time.sleep(0.1)
            for number in range(int(count)):
                if gap:
                    time.sleep(gaps.uniform(0.2, 1.8) * gap)
                start = time.monotonic()
                self.push(f"p{number}", HIGH)
                if pulse:
                    time.sleep(pulse)
                    self.push(f"p{number}", 0.0)
                times.append(start)

        _in_thread(work)

    @command(dtype_in=(float,), doc_in="How many events, their rate, and the higher value.")
    def Toggle(self, arguments):
        count, rate, high = arguments
        self._times = times = []

        def work():
            began = time.monotonic()
            for number in range(1, int(count) + 1):
                self.push("p0", high * (number % 2))
                time.sleep(max(0, began + number / rate - time.monotonic()))
            times.append(began)

        _in_thread(work)

    @command(dtype_out=(float,), doc_out="When each was raised, by time.monotonic.")
    def Times(self):
        return list(self._times)

    @command
    def Lower(self):
        for name, value in self.values.items():
            if value:
                self.push(name, 0.0)


class Relay(_Many):
    """Compares each input with a limit: a callback, a queue and one pushing thread."""

    Source = device_property(dtype=str)

    def init_device(self):
        super().init_device()
        self.add_all("alarma", tango.DevBoolean, False)
        self._queue = queue.SimpleQueue()
        self._source = tango.DeviceProxy(self.Source)
        for number in range(self.Attributes):
            take = functools.partial(self._take, f"alarma{number}")
            self._source.subscribe_event(f"p{number}", tango.EventType.CHANGE_EVENT, take)
        _in_thread(self._forward)

    def _take(self, name, event):
        if not event.err:
            self._queue.put((name, event.attr_value.value > LIMIT))

    def _forward(self):
        while True:
            name, value = self._queue.get()
            if value != self.values[name]:
                self.push(name, value)


if __name__ == "__main__":
    run((Source, Relay))
