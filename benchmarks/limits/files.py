"""Facility files and MIB files."""

import json

from benchmarks.limits.trials import Growth, WorstInput, numbered, saved
from ska_elements.facility.check import check_file
from ska_elements.protocols.mcs.mib_file import load_mib

_DEVICE = "  a/b/c@: {class: KatcpBridge, adminMode: ONLINE, properties: {Host: h, Port: 1@}}\n"


def _json(count):
    devices = {f"a/b/c{number}": {"class": "Logger"} for number in range(count)}
    return saved("a.yaml", json.dumps({"devices": devices}))


def _facility(count):
    return saved("a.yaml", f"version: 1\ndevices:\n{numbered(_DEVICE, count)}")


def _classes(count):
    devices = numbered("  a/b/c@: {class: Own@, server: Own/a@}\n", count)
    classes = numbered("  Own@: {properties: {A: 1}}\n", count)
    return saved("a.yaml", f"version: 1\ndevices:\n{devices}classes:\n{classes}")


def _one_device(kind, count, **forms):
    lists = (f"{name}: [{numbered(form, count, ', ')}]" for name, form in forms.items())
    entry = f"class: {kind}, properties: {{{', '.join(lists)}}}"
    return saved("a.yaml", f"external: [x/*]\ndevices:\n  a/b/c: {{{entry}}}\n")


def _master(count):
    names = dict.fromkeys(("Children", "CriticalChildren", "PowerOrder"), "x/y/z@")
    return _one_device("ElementMaster", count, **names)


def _model(count):
    return _one_device("TelModel", count, StoredItems="name=a@;type=float64", Lifetimes="a@ = 5")


def _lines(path):
    return max(len(each.values) for each in check_file(path).facility.devices[0].properties)


def _devices(path):
    return len(check_file(path).facility.devices)


def _mib(entries):
    return saved("mib.yaml", f"version: 1\nentries:\n{entries}")


def _init(form, count):
    return saved("a.dat", numbered(form, count))


def _entries(path):
    return len(load_mib(path).entries)


_VALUE, _BRANCH = "V 2.@ V@ 0 a6 a6\n", "B 2 B@ 0 NUL NUL\n"

TRIALS = [
    WorstInput(
        "MIB init, every branch over every entry",
        19_990,
        lambda n: _init(_BRANCH + _VALUE, n),
        lambda path: f"{_entries(path)} were loaded",
        "were loaded",
    ),
    Growth("facility, devices in JSON on one line", 100, _json, _devices),
    Growth("facility, devices", 100, _facility, _devices),
    Growth("facility, classes", 200, _classes, _devices),
    Growth("facility, a master's children", 400, _master, _lines),
    Growth("facility, a TelModel's items", 100, _model, _lines),
    Growth("MIB, entries", 300, lambda n: _mib(numbered("  A@: {type: int}\n", n)), _entries),
    Growth("MIB init, entries", 300, lambda n: _init(_VALUE, n), _entries),
]
