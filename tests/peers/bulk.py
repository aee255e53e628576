"""A device with every kind of large value, which it sends when told to."""

import json
import os
import signal
import threading
import time

import numpy as np
import tango
from tango.server import attribute, command

from ska_elements.devices import published, serve
from ska_elements.model import DataType, Reading
from tests.peers.rig import Rig

LENGTH = 50_000
VALUES = {
    "array": lambda number: np.full(LENGTH, float(number)),
    "medium": lambda number: np.full(2047, float(number)),
    "image": lambda number: np.full((1000, 1000), float(number)),
    "names": lambda number: [f"{number:<100}"] * 2100,
    "text": lambda number: f"{number:<400000}",
    "level": float,
}
_readers = []


class Bulk(Rig):
    array = published(DataType.FLOAT64, "Array", "Tango only lends this.", shape=(LENGTH,))
    medium = published(DataType.FLOAT64, "Medium", "Tango copies this.", shape=(2047,))
    image = published(DataType.FLOAT64, "Image", "More than a socket holds.", shape=(1000, 1000))
    names = published(DataType.STRING, "Names", "As an alarm handler's lists.", shape=(2100,))
    text = published(DataType.STRING, "Text", "One long string.")

    @attribute(dtype=tango.DevEncoded, change_event_implemented=True, change_event_detect=False)
    def encoded(self):
        return "raw", b"0"

    @attribute(dtype=(float,), max_dim_x=LENGTH * 100)
    def huge(self):
        while _readers:
            os.kill(_readers.pop(), signal.SIGSTOP)
        return np.ones(LENGTH * 100)

    @command(dtype_in=int)
    def StopAtNextRead(self, pid):
        """Stop a client just before it is sent `huge`."""
        _readers.append(pid)

    @command(dtype_in=str)
    def Send(self, text):
        """Send an attribute's values from `first` to `last`, in the background."""
        name, first, last, pause = json.loads(text)

        def send():
            with tango.EnsureOmniThread():
                for number in range(first, last + 1):
                    if name == "encoded":
                        self.push_change_event(name, "raw", b"%-400000d" % number)
                    else:
                        self.signals[name].update(Reading.now(VALUES[name](number)))
                    if pause:
                        time.sleep(pause)

        threading.Thread(target=send, daemon=True).start()

    @command(dtype_in=str)
    def AddPlainly(self, name):
        self.add_attribute(attribute(name=name, dtype=float, fget=lambda *_: 1.0))


if __name__ == "__main__":
    serve(Bulk, name="ElementServer")
