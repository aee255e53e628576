"""The behaviour of a simulated subsystem: its values and its ordinary commands."""

import math
import re
import struct
import time
from pathlib import Path

from ska_elements.model import DataType
from ska_elements.protocols.mcs.codec import MAX_VALUE
from ska_elements.protocols.mcs.datatypes import WireType
from ska_elements.protocols.mcs.mib import INFO, SUMMARY, Mib
from ska_elements.protocols.mcs.mib_file import load_mib

SHELTER = Path(__file__).with_name("shelter.yaml")

_BOOT_SECONDS = 2.0
_SHELTER_VALUES = {"SET-POINT": b"72.0", "CURRENT-R1": b"3.4", "POWER-OUTAGE": b"False"}


class Rejected(Exception):
    """A command is refused, with this text."""


class Subsystem:
    """Serves any MIB with placeholder values. Without one it is a small shelter."""

    def __init__(self, name: str = "SHL", mib: Mib | None = None) -> None:
        self.name = name.ljust(3)
        self.mib = mib or load_mib(SHELTER)
        self.values = {label: _placeholder(e.type) for label, e in self.mib.entries.items()}
        self.values |= {
            SUMMARY: b"NORMAL",
            INFO: b"Simulated",
            "LASTLOG": b"Started",
            "SUBSYSTEM": self.name.encode(),
            "SERIALNO": b"SIM01",
            "VERSION": b"1.0 ska-elements simulator",
        }
        self._drifting: set[str] = set()
        if mib is None:
            self.values |= _SHELTER_VALUES | {"FAN-SPEED": struct.pack(">H", 1200)}
            self._drifting = {label for label in self.values if label.startswith("TEMPERATURE")}
        self.pinned: dict[str, bytes] = {}
        """Values that a fault hook has put in front of the ordinary ones."""
        self._booted_at: float | None = None

    @property
    def summary(self) -> bytes:
        if self._booted_at is not None and time.monotonic() >= self._booted_at:
            self._booted_at, self.values[SUMMARY] = None, b"NORMAL"
        return self.pinned.get(SUMMARY, self.values[SUMMARY])

    def handle(self, kind: str, data: bytes) -> bytes:
        """Return the value of an accepting reply, or raise Rejected."""
        text = data.decode("latin-1")
        match kind:
            case "PNG":
                return b""
            case "RPT":
                return self._report(text)
            case "INI":
                self._boot()
            case "SHT" if text in ("", "SCRAM"):
                self._booted_at, self.values[SUMMARY] = None, b"SHUTDWN"
            case "SHT" if text in ("RESTART", "SCRAM RESTART"):
                self._boot()
            case "SHT":
                raise Rejected("0x06! SHT takes SCRAM, RESTART, both or nothing")
            case "TMP" if "SET-POINT" in self.values:
                if not re.fullmatch(r"[0-9]{2,3}(\.[05])?", text) or not 60 <= float(text) <= 110:
                    raise Rejected("0x01! TMP takes 60 to 110, in steps of 0.5")
                self.values["SET-POINT"] = data
            case "PWR":
                parts = re.fullmatch(r"([0-9])([0-9]{2})(ON |OFF)", text)
                outlet = f"PWR-R{parts[1]}-{int(parts[2])}" if parts else ""
                if outlet not in self.values:
                    raise Rejected("0x04! PWR takes a rack, a two-digit outlet and 'ON ' or 'OFF'")
                self.values[outlet] = data[3:]
            case _:
                raise Rejected(f"no command {kind}")
        self.values["LASTLOG"] = f"{kind} {text[:200]}".encode("latin-1")
        return b""

    def encode(self, label: str, text: str) -> bytes:
        """Put a typed value as the entry would send it. What does not fit goes as it is."""
        kind = self.mib.entries[label].type
        if kind.layout:
            try:
                return struct.pack(kind.layout, float(text) if "f" in kind.name else int(text))
            except (ValueError, OverflowError, struct.error):
                pass
        return text.encode("latin-1")

    def _boot(self) -> None:
        self._booted_at, self.values[SUMMARY] = time.monotonic() + _BOOT_SECONDS, b"BOOTING"

    def _report(self, label: str) -> bytes:
        if label in self.values:
            return self._value(label)
        if label not in self.mib.branches:
            raise Rejected(f"no MIB entry {label[:40]}")
        leaves = self.mib.branches[label]
        value = b"".join(self._value(x).rjust(self.mib.entries[x].type.width or 0) for x in leaves)
        if len(value) > MAX_VALUE:
            raise Rejected(f"{label} does not fit in a message")
        return value

    def _value(self, label: str) -> bytes:
        if label == SUMMARY:
            return self.summary
        if label in self.pinned:
            return self.pinned[label]
        if label in self._drifting:
            swing = math.sin(time.time() / 20 + sum(label.encode()))
            return b"%.2f" % (float(self.values["SET-POINT"]) + swing / 2)
        return self.values[label]


def _placeholder(kind: WireType) -> bytes:
    if kind.layout or kind.raw:
        return bytes(kind.width or 0)
    return b"ON" if kind.dtype is DataType.BOOL else b"0"
