"""Trying every label of a MIB, and writing down what was seen as a MIB file."""

import contextlib
import json
import math
import re
from dataclasses import replace
from pathlib import Path

from ska_elements.model import DataType, Quality, Reading
from ska_elements.protocols.mcs.client import McsClient
from ska_elements.protocols.mcs.codec import MAX_VALUE, as_text
from ska_elements.protocols.mcs.datatypes import wire_type
from ska_elements.protocols.mcs.mib import RESERVED, Entry, Mib
from ska_elements.protocols.mcs.mib_file import VERSION
from ska_elements.protocols.mcs.options import Options
from ska_elements.protocols.snapshot import Snapshot

_RAW = wire_type(f"r{MAX_VALUE}")
_FLOAT = wire_type("float")
_IDENTIFIER = re.compile(r"0[0-9]+|[0-9]{16,}")
"""Digits that would not survive being a number."""


async def survey(options: Options, timeout: float) -> dict[str, Reading]:
    """Read each entry's bytes once. `timeout` is for the first reply. May raise an OSError."""
    entries = options.mib.entries
    raw = {label: Entry(label, _RAW) for label, entry in entries.items() if not entry.skip}
    client = McsClient(replace(options, mib=Mib({**raw, **RESERVED}), poll_period=86400))
    async with Snapshot().following(client) as snapshot:
        await snapshot.until(lambda: snapshot.is_connected, timeout)
        # Each entry is settled in the end, or else the link is lost and this raises.
        await snapshot.until(lambda: raw.keys() <= snapshot.readings.keys(), math.inf)
        return {label: snapshot.readings[label] for label in raw}


def as_yaml(source: Path, mib: Mib, readings: dict[str, Reading]) -> list[str]:
    """Write the lines of a file that includes `source` and gives each entry the type seen."""
    lines = [f"version: {VERSION}", f"include: {json.dumps(str(source), ensure_ascii=False)}"]
    lines.append("entries:")
    for label, reading in readings.items():
        if label in RESERVED:
            continue
        entry = mib.entries[label]
        if reading.quality is Quality.INVALID:
            kind, remark = entry.type.name, reading.reason
        else:
            kind, remark = _seen(entry, bytes(reading.value))
        key = label if re.fullmatch(r"[A-Za-z][\w-]*", label) else f'"{label}"'
        lines.append(f"  {key}: {{type: {kind}}}  # {remark[:100]}")
    return lines


def _seen(entry: Entry, value: bytes) -> tuple[str, str]:
    """Choose a type for a value, and a remark that lets a person check the choice."""
    declared = entry.type
    try:
        decoded = declared.decode(value)
    except ValueError as error:
        # A spectrum's members keep one type, and limits need a number.
        if entry.spectrum or entry.limits:
            return declared.name, str(error)
        return _guess(value), f"{value[:60]!r}, which is not {declared.name}"
    if declared.raw:
        return declared.name, f"{len(value)} bytes"
    if decoded is None:
        return declared.name, "the subsystem does not know the value"
    if declared.dtype is not DataType.STRING or entry.spectrum:
        return declared.name, repr(decoded)
    return _guess(value), repr(decoded)


def _guess(value: bytes) -> str:
    text = as_text(value)
    if not text.isprintable() or (value and not value.strip(b"\0")):
        return f"r{len(value)}"
    # ON and OFF stay text: an outlet can also be CYC.
    if text.lower() in ("true", "false"):
        return "bool"
    # Even a whole number: real subsystems send 0 for a voltage that they lack.
    with contextlib.suppress(ValueError):
        if _FLOAT.decode(value) is not None and not _IDENTIFIER.fullmatch(text):
            return "float"
    return "text"
