"""Laying numbered entries out as one spectrum."""

import re
from collections.abc import Sequence

from ska_elements.protocols.mcs.mib import MAX_ENTRIES, Entry, Family


def gather(name: str, entries: Sequence[Entry]) -> Family:
    """Place each entry by the number in its label, or raise ValueError.

    The lowest number comes first. A skipped or missing number keeps its place.
    """
    pieces = [re.split(r"([0-9]+)", entry.label) for entry in entries]
    varying = [i for i, column in enumerate(zip(*pieces, strict=False)) if len(set(column)) > 1]
    if len(entries) == 1 and len(pieces[0]) > 1:
        varying = [1]
    if len(set(map(len, pieces))) > 1 or len(varying) != 1 or varying[0] % 2 == 0:
        raise ValueError(f"the labels in spectrum {name} must differ in one number and no more")
    numbered = {int(each[varying[0]]): entry for each, entry in zip(pieces, entries, strict=True)}
    if len(numbered) < len(entries):
        raise ValueError(f"two labels in spectrum {name} have the same number")
    numbers = range(min(numbered), max(numbered) + 1)
    if numbers.stop - numbers.start > MAX_ENTRIES:
        raise ValueError(f"spectrum {name} is over the limit of {MAX_ENTRIES:,} elements")
    served = {number: entry for number, entry in numbered.items() if not entry.skip}
    kinds = {(entry.dtype, entry.unit) for entry in served.values()}
    if len(kinds) > 1 or any(entry.type.raw for entry in served.values()):
        raise ValueError(f"spectrum {name} needs entries of one unit and one type, and not raw")
    return Family(name, tuple(served.get(number) for number in numbers))
