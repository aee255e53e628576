"""MCS's own `XXX_MIB_init.dat` files."""

import re
from pathlib import Path

from ska_elements.parsing.text import FileError
from ska_elements.protocols.mcs.datatypes import wire_type
from ska_elements.protocols.mcs.mib import MAX_ENTRIES, RESERVED, Entry, Mib, label

_INDEX = re.compile(r"[0-9]{1,9}(?:\.[0-9]{1,9}){0,15}")
_FIELDS = "kind, index, label, initial value, storage type and wire type"


def parse_mib_init(text: str, path: Path) -> Mib:
    """Read the entries that a subsystem can be asked for, or raise FileError."""
    entries = dict(RESERVED)
    lines: dict[str, int] = {}
    branch_indices: dict[str, str] = {}
    leaves: dict[str, list[str]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        fields = line.split()
        if not fields or fields[0].startswith("#"):
            continue
        try:
            index, name, code = _row(fields)
            # Indices under 0 are MCS's own bookkeeping, whatever their wire type says.
            if index.partition(".")[0] == "0":
                continue
            # The kind is no guide: some real values are marked as branches.
            if code.upper() == "NUL":
                branch_indices[name] = index
                if len(branch_indices) > MAX_ENTRIES:
                    raise ValueError(f"over the limit of {MAX_ENTRIES:,} branches")
                continue
            entry = Entry(label(name), wire_type(code))
        except ValueError as error:
            raise FileError(path, number, str(error)) from None
        if name in lines:
            if name not in RESERVED and entries[name] != entry:
                raise FileError(path, number, f"{name} has another type on line {lines[name]}")
            continue
        lines[name] = number
        entries.setdefault(name, entry)
        if len(entries) > MAX_ENTRIES:
            raise FileError(path, number, f"over the limit of {MAX_ENTRIES:,} entries")
        while index := index.rpartition(".")[0]:
            leaves.setdefault(index, []).append(name)
    if not lines:
        raise FileError(path, None, "has no entries that a subsystem can be asked for")
    # Branches may share an index, and then they share its leaves.
    under = {index: tuple(names) for index, names in leaves.items()}
    branches = {
        name: under[index]
        for name, index in branch_indices.items()
        if index in leaves and name not in entries
    }
    return Mib(entries, branches)


def _row(fields: list[str]) -> tuple[str, str, str]:
    if len(fields) > 6 and fields[6].startswith("#"):
        del fields[6:]
    if len(fields) != 6:
        raise ValueError(f"expected six fields with spaces between ({_FIELDS}), not {len(fields)}")
    kind, index, name, _, _, code = fields
    if kind.upper() not in ("B", "V"):
        raise ValueError(f'"{kind[:40]}" is neither B for a branch nor V for a value')
    if not _INDEX.fullmatch(index):
        raise ValueError(f'"{index[:40]}" is not an index such as 2.1.3')
    return index, name, code
