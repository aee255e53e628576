"""A log's status and telemetry as named series of samples."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ska_elements.protocols.delayline.fits.decoding import Record
from ska_elements.protocols.delayline.messages import Chunk, Status


class Piece(NamedTuple):
    """A status value, or a chunk of a stream."""

    name: str
    """The label of the bridge's attribute."""
    unit: str
    utc: float
    rate: int
    values: NDArray[Any]

    def offsets(self) -> NDArray[np.float64]:
        """Each sample's seconds after `utc`."""
        return np.arange(len(self.values), dtype=np.float64) * (1 / self.rate if self.rate else 0)


def pieces(records: Iterable[Record], wanted: Callable[[str], bool]) -> Iterator[Piece]:
    for record in records:
        if isinstance(record, Chunk) and wanted(name := f"{record.client}:{record.stream}[]"):
            yield Piece(name, record.unit, record.utc, record.rate, record.samples)
        for unit in record.units if isinstance(record, Status) else ():
            layout = unit.layout
            for labels, units, values in (
                (layout.flags, ("",) * len(layout.flags), unit.flags),
                (layout.numbers, layout.units, unit.numbers),
            ):
                for n, label in enumerate(labels):
                    if wanted(name := f"{unit.client}:{label}"):
                        yield Piece(name, units[n], unit.utc, 0, values[n : n + 1])


@dataclass(slots=True)
class Extent:
    """How much of an item a log holds."""

    unit: str
    rate: int
    start: float
    end: float
    count: int = 0
    gaps: int = 0


def extents(series: Iterable[Piece]) -> dict[str, Extent]:
    """Survey items. A file has no sample indices, so a gap is half a chunk or more of time."""
    found: dict[str, Extent] = {}
    for name, unit, utc, rate, values in series:
        if not (extent := found.get(name)):
            extent = found[name] = Extent(unit, rate, utc, utc)
        duration = len(values) / rate if rate else 0
        extent.gaps += 0 < duration / 2 <= utc - extent.end
        extent.count += len(values)
        extent.start, extent.end = min(extent.start, utc), max(extent.end, utc + duration)
    return found
