"""A plain PyTango device with an attribute for each of HDB++'s types, which pushes on request."""

import json
import threading
import time

import tango
from tango.server import Device, attribute, command

VALUES = {
    "DevBoolean": [True, False],
    "DevUChar": [255, 0],
    "DevShort": [-(2**15), 2**15 - 1],
    "DevUShort": [2**16 - 1, 0],
    "DevLong": [-(2**31), 2**31 - 1],
    "DevULong": [2**32 - 1, 0],
    "DevLong64": [-(2**63), 2**63 - 1],
    "DevULong64": [2**63 - 1, 1],
    "DevFloat": [1.5, -0.25],
    "DevDouble": [0.1 + 0.2, -1.7976931348623157e308],
    "DevString": ["'); DROP TABLE att_conf; -- %s ? \\ é\n", ""],
    "DevState": [tango.DevState.FAULT, tango.DevState.ON],
    "DevEnum": [2, 0],
}
"""A scalar reads the first, and is set to the second. A spectrum holds both."""
ENCODED = bytes(range(256))


class Typed(Device):
    """Has scalar_devshort_ro and so on, `image`, `level`, `count` and the eventless `silent`."""

    def init_device(self):
        super().init_device()
        self._values, self._qualities = {}, {}

    def initialize_dynamic_attributes(self):
        for kind, pair in VALUES.items():
            for access in ("ro", "rw"):
                self._add(f"scalar_{kind.lower()}_{access}", kind, pair[0])
                self._add(f"array_{kind.lower()}_{access}", kind, pair)
        for access in ("ro", "rw"):
            self._add(f"scalar_devencoded_{access}", "DevEncoded", ("raw", ENCODED))
        self._add("image", "DevShort", [[1, 2, 3], [4, 5, 6]])
        self._add("level", "DevDouble", 0.0)
        self._add("count", "DevLong64", 0)
        self._add("silent", "DevDouble", 0.0, events=False)

    def _add(self, name, kind, value, events=True):
        rank = (isinstance(value, list)) + (name == "image")
        options = dict(zip(("max_dim_x", "max_dim_y")[:rank], (8, 8), strict=False))
        if kind == "DevEnum":
            options["enum_labels"] = ["low", "middle", "high"]
        if name.endswith("_rw"):
            options |= {"fset": self._write, "access": tango.AttrWriteType.READ_WRITE}
        self._values[name] = value
        form, dtype = tango.AttrDataFormat(rank), getattr(tango.CmdArgType, kind)
        unit = "K" if name == "level" else ""
        self.add_attribute(
            attribute(name=name, dtype=dtype, dformat=form, fget=self._read, unit=unit, **options)
        )
        self.set_archive_event(name, events, False)

    def _read(self, attribute):
        name = attribute.get_name()
        quality = tango.AttrQuality(self._qualities.get(name, 0))
        attribute.set_value_date_quality(self._values[name], time.time(), quality)

    def _write(self, attribute):
        self.push_archive_event(attribute.get_name(), self._values[attribute.get_name()])

    @command(dtype_in=str, doc_in="JSON: a name, a value, and perhaps a time and a quality.")
    def Push(self, text):
        name, value, *rest = json.loads(text)
        stamp, quality = rest or (time.time(), 0)
        self._values[name], self._qualities[name] = value, quality
        if name != "silent":
            self.push_archive_event(name, value, stamp, tango.AttrQuality(quality))

    @command(dtype_in=str, doc_in="JSON: a name, and a value that only the events have.")
    def Pulse(self, text):
        name, value = json.loads(text)
        for each in (value, self._values[name]):
            self.push_archive_event(name, each)

    @command(dtype_in=str, doc_in="JSON: a name, a type and a value; or a name, to remove it.")
    def Define(self, text):
        name, *rest = json.loads(text)
        if name in self._values:
            self.remove_attribute(name)
            del self._values[name]
        if rest:
            self._add(name, *rest)

    @command(dtype_in=bool, doc_in="Whether `count` rises, some thousand times a second.")
    def Run(self, on):
        if on:
            self._halt = threading.Event()
            threading.Thread(target=self._count, args=(self._halt,), daemon=True).start()
        else:
            self._halt.set()

    def _count(self, halt):
        with tango.EnsureOmniThread():
            while not halt.wait(0.01):
                with tango.AutoTangoMonitor(self):
                    for _ in range(0 if halt.is_set() else 20):
                        self._values["count"] += 1
                        self.push_archive_event("count", self._values["count"])


if __name__ == "__main__":
    Typed.run_server()
