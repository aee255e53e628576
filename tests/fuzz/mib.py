"""MIB files of both formats. Each is refused with a FileError, or can be served."""

import tempfile
from pathlib import Path

from ska_elements.parsing.text import FileError
from ska_elements.protocols.mcs.mib_file import load_mib
from ska_elements.protocols.mcs.mirror import describe
from ska_elements.protocols.mcs.subsystem import Subsystem

_INIT = b"""B 2 POWER 0 NUL NUL
V 2.1 VOLTS-1 0 a6 a6
V 2.2 VOLTS-2 0 a6 a6
V 3 FAN 0 i2u i2ur # binary
V 4 BLOB 0 r8 r8
"""
SEEDS = [
    _INIT,
    b"""version: 1
include: base.dat
entries:
  VOLTS-*: {type: float, unit: V, spectrum: volts, min_alarm: -1e-6, max_warning: 5}
  T{01..12}: {type: f4r, period: 2, name: t, skip: true}
  FAN: {max_alarm: 9000, description: "A fan"}
  INFO: {period: 1}
  NEW: bool
  WIDE: {type: int, width: 3}
branches:
  POWER:
  MORE: [FAN, WIDE]
""",
]


def check(data):
    # An include must not leave the folder.
    if set(data) & set(b"/~\\"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "base.dat").write_bytes(_INIT)
        (path := Path(folder, "mib")).write_bytes(data)
        try:
            mib = load_mib(path)
        except FileError:
            return None
    names = [point.name for point in describe(mib).points]
    assert len(set(names)) == len(names), names
    Subsystem("SIM", mib)
    return names
