"""Devices written as an element team would write them, which tests can steer. Also a plain one."""

import asyncio
import contextlib
import gc
import json
import os
import threading
import time

import numpy as np
import tango
from tango.server import Device, attribute, command

from ska_elements.devices import Bridge, ElementDevice, published, query, serve, setting
from ska_elements.model import (
    Argument,
    DataType,
    Description,
    ElementError,
    Health,
    HealthState,
    Operation,
    Point,
    Quality,
    Reading,
)
from ska_elements.parsing import values
from ska_elements.protocols import Client

_running, _kept = [], []


def make_point(name, dtype="float64", **fields):
    fields = {key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()}
    return Point(name, DataType(dtype), **fields)


class Rig(ElementDevice):
    """Publishes whatever it is told to."""

    Gain = setting(values.number(0, 10), "A number.", "1")
    Stream = setting(values.boolean, "Whether to push events without pause.", "false")

    level = published(DataType.FLOAT64, "Level", "A number.", unit="m")
    note = published(DataType.STRING, "Note", "Some text.")
    plain = attribute(dtype=float, access=tango.AttrWriteType.READ_WRITE)
    trace = published(DataType.FLOAT64, "Trace", "Some numbers.", shape=(2,))
    _plain = 0.0
    _buffer = np.zeros(2)

    def read_plain(self):
        return self._plain

    def write_plain(self, value):
        self._plain = value

    def start(self, stack):
        self.points, self.heard, self.stack = {}, {}, stack
        self.publish("level", 0.0)
        _running.append(self)
        stack.callback(_running.remove, self)
        if self.Stream:
            signal = self.signals.define([make_point("streamed")])["streamed"]
            stopped = threading.Event()
            thread = threading.Thread(target=self._stream, args=(signal, stopped))
            thread.start()
            stack.callback(thread.join)
            stack.callback(stopped.set)

    def _stream(self, signal, stopped):
        while not stopped.wait(0.0005):
            for _ in range(5):
                signal.update(Reading.now(time.time()))
                self.publish("level", time.time())

    def write_point(self, point, value):
        self.points[point.name].update(Reading.now(value))

    @command(dtype_in=str)
    def Define(self, text):
        self.points = self.signals.define(make_point(**fields) for fields in json.loads(text))

    @command(dtype_in=str)
    def Set(self, text):
        name, value, quality = json.loads(text)
        signal = self.points.get(name) or self.signals[name]
        signal.update(Reading.now(value, Quality[quality]))

    @command(dtype_in=str)
    def RaiseAndStall(self, path):
        """Give the level ALARM quality, and after giving way wait for a file to appear."""

        def hurry():
            self.signals.outbox.give_way()  # In vain, since the monitor is held.
            self.Wait(path)

        self.signals["level"].update(Reading.now(99, Quality.ALARM), hurry)

    @command(dtype_in=float)
    def SetWithWholeStamp(self, level):
        self.signals["level"].update(Reading(level, np.int64(time.time() + 1), Quality.VALID))

    @command(dtype_in=str)
    def Watch(self, name):
        subscriber = self.stack.enter_context(self.subscriber())
        subscriber.watch(name, lambda reading: self.heard.update({name: reading}))

    @command(dtype_in=int)
    def Hoard(self, megabytes):
        """Keep memory until the device stops, in an old cycle and in pieces from glibc's heap."""
        hoard = [b"x" * 10_000 for _ in range(100 * megabytes)]
        _kept.append(b"x" * len(hoard[0]))  # Above the rest, so the heap cannot simply shrink.
        hoard.append(hoard)
        self.stack.callback(len, hoard)
        gc.collect()

    @command(dtype_out=int)
    def CountRunning(self):
        return len(_running)

    @command(dtype_out=str)
    def Heard(self):
        return json.dumps(self.heard)

    @command(dtype_in=float)
    def Refill(self, value):
        """Publish one array again and again, as a driver with a buffer would."""
        self._buffer[:] = value
        self.publish("trace", self._buffer)

    @command(dtype_in=int)
    def Burst(self, count):
        for number in range(1, count + 1):
            self.signals["level"].update(Reading.now(number))

    @command(dtype_in=float)
    def Replay(self, stamp):
        """Send an event of the past, with a level of -1."""
        self.push_change_event("level", -1.0, stamp, tango.AttrQuality.ATTR_VALID)

    @command(dtype_in=str)
    def Wait(self, path):
        """Wait for a file to appear, as a command should."""
        with self.waiting():
            self.publish("note", "waiting")
            while not os.path.exists(path):
                time.sleep(0.01)

    @command(dtype_in=float)
    def Hog(self, seconds):
        """Wait with the monitor held, as a command should not."""
        self.publish("level", seconds)
        time.sleep(seconds)

    @command(dtype_in=str)
    def SetHealth(self, name):
        reasons = () if name == "OK" else (f"told to be {name}",)
        self.set_health("rig", Health(HealthState[name], reasons))

    @command(dtype_in=str)
    def SetState(self, name):
        self.set_state(tango.DevState[name])

    @command(dtype_in=str, dtype_out=str)
    def Decode(self, text):
        return json.loads(text)

    @command(dtype_in=str)
    def Log(self, text):
        self.log.warning("%s", text)

    @command(dtype_out=str)
    @query
    def Caller(self):
        return self.caller()


class Plain(Device):
    """Knows nothing of ska-elements, and offers no events unless its attributes are polled."""

    value = attribute(dtype=float, access=tango.AttrWriteType.READ_WRITE)

    def init_device(self):
        self._value = 1.0
        self.set_state(tango.DevState.ON)

    def read_attr_hardware(self, indices):
        if self._value < 0 and self.get_device_attr().get_attr_ind_by_name("value") in indices:
            raise OSError("the cable is out")

    def read_value(self):
        return self._value

    def write_value(self, value):
        self._value = value

    @command(dtype_in=str)
    def SetState(self, name):
        self.set_state(tango.DevState[name])

    @command(dtype_in=str)
    def Add(self, name):
        self.add_attribute(attribute(name=name, dtype=float, fget=lambda *_: 1.0))

    @command
    def On(self):
        self.set_state(tango.DevState.ON)

    @command
    def Off(self):
        self.set_state(tango.DevState.OFF)


class Echo(Client):
    """An instrument in the bridge's own process, with awkward names."""

    def __init__(self, spares=0):
        self.spares = [make_point(f"spare{number}") for number in range(spares)]

    async def run(self, sink):
        self.sink, self.dropped = sink, asyncio.Event()
        words = Argument(DataType.STRING, array=True)
        points = [make_point("set-point", writable=True, minimum=0, maximum=10)]
        points += [make_point("gain", writable=True), *self.spares]
        points += [make_point("calls", "string"), make_point("status", "string")]
        names = ("start", "on", "status", "drop", "hang", "refuse", "garble")
        await sink.describe(
            Description(tuple(points), tuple(Operation(n, "", words) for n in names))
        )
        sink.update("set-point", Reading.now(1.0))
        sink.update("gain", Reading.now(2.0))
        sink.connected()
        await self.dropped.wait()
        raise ConnectionResetError("told to drop")

    async def call(self, operation, argument):
        self.sink.update("calls", Reading.now(json.dumps([operation, argument])))
        if operation == "drop":
            self.dropped.set()
        elif operation == "hang":
            await asyncio.Event().wait()
        elif operation == "refuse":
            raise ElementError("Interlock", "the door is open \u03a9")
        elif operation == "garble":
            for _ in range(int(argument[0])):
                self.sink.bad_input("rubbish")
        return argument

    async def write(self, point, value):
        self.sink.update("gain", Reading.now(2.0))
        await asyncio.sleep(0.05)  # as long as an instrument takes
        self.sink.update(point, Reading.now(value))


class EchoBridge(Bridge):
    """A fifth protocol, with no Tango code."""

    Host = setting(values.host, "The instrument's host.")
    Spares = setting(int, "How many more points it has.", "0")
    operations = (
        Operation(
            "Echo", "", Argument(DataType.INT32, array=True), Argument(DataType.INT32, array=True)
        ),
    )

    def client(self):
        assert self.Host
        return Echo(self.Spares)

    def simulated_client(self):
        return contextlib.nullcontext(Echo())


if __name__ == "__main__":
    serve(Rig, Plain, EchoBridge, name="ElementServer")
