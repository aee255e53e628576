"""A plain PyTango client that prints a line for each event: the number in it, or its error.

usage: onlooker DEVICE SECONDS_PER_EVENT ATTRIBUTE[.archive]...
"""

import os
import sys
import time

import numpy as np
import tango


def number_in(value):
    if isinstance(value, tuple):
        value = value[-1]
    if isinstance(value, np.ndarray):
        assert value.min() == value.max()
        value = value.flat[-1]
    return -1 if value is None else int(float(value))


def main(device, delay, *attributes):
    proxy = tango.DeviceProxy(device)
    for name in attributes:

        def show(event, name=name):
            text = event.errors[0].reason if event.err else number_in(event.attr_value.value)
            os.write(1, f"{name} {text}\n".encode())
            if float(delay):
                time.sleep(float(delay))

        attribute, _, kind = name.partition(".")
        kind = tango.EventType.ARCHIVE_EVENT if kind else tango.EventType.CHANGE_EVENT
        proxy.subscribe_event(attribute, kind, show)
    proxy.subscribe_event("note", tango.EventType.CHANGE_EVENT, hear_note)
    time.sleep(3600)


def hear_note(event):
    if not event.err and event.event_reason == tango.EventReason.Update:
        os.write(1, b"probed\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
