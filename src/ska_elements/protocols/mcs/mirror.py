"""What the replies so far say about a subsystem: its readings, its health and its state."""

import math
from collections.abc import Iterable

from ska_elements.model import (
    DataType,
    Description,
    Health,
    HealthState,
    Quality,
    Reading,
    State,
)
from ska_elements.model.health import worst
from ska_elements.model.limits import Limits
from ska_elements.model.reading import worse
from ska_elements.protocols.client import Sink
from ska_elements.protocols.mcs.mib import INFO, SUMMARY, Family, Mib

_SUMMARIES = {
    # The last column is the quality of SUMMARY itself, and of the entries that INFO names.
    "NORMAL": (State.ON, HealthState.OK, Quality.VALID),
    "WARNING": (State.ALARM, HealthState.DEGRADED, Quality.WARNING),
    "ERROR": (State.ALARM, HealthState.FAILED, Quality.ALARM),
    "BOOTING": (State.INIT, HealthState.UNKNOWN, Quality.VALID),
    "SHUTDWN": (State.OFF, HealthState.DEGRADED, Quality.VALID),
    "SHTDOWN": (State.OFF, HealthState.DEGRADED, Quality.VALID),  # MCS's own mock subsystem
}
_OTHER = (State.UNKNOWN, HealthState.UNKNOWN, Quality.VALID)


def describe(mib: Mib) -> Description:
    own = [entry.point for entry in mib.entries.values() if not entry.skip and not entry.spectrum]
    spectra = [family.point for family in mib.families if any(family.members)]
    return Description((*own, *spectra))


class Mirror:
    """Turns values into readings, and reports them. One serves one connection."""

    def __init__(self, mib: Mib, sink: Sink) -> None:
        self._mib, self._sink = mib, sink
        self._families = {family.name: family for family in mib.families}
        self._judged = {family.name for family in mib.families if not family.shares_limits}
        """The families whose limits are applied here. All others are their attributes' own."""
        self._readings: dict[str, Reading] = {}
        """Before INFO is taken into account."""
        self._flagged: set[str] = set()
        self._flag_quality = Quality.VALID
        self._condition: tuple[Health, State] | None = None
        self._changed_families: set[str] = set()
        self.summary: str | None = None
        self.own_health = Health()
        """The bridge's, which is reported with the subsystem's."""
        self.wanted = {
            label: entry
            for label, entry in mib.entries.items()
            if label in (SUMMARY, INFO)
            or (not entry.skip and sink.wants(entry.spectrum or entry.name or label))
        }
        """The entries worth polling."""

    @property
    def is_complete(self) -> bool:
        """Whether every entry has a reading, valid or not."""
        return len(self._readings) == len(self.wanted)

    @property
    def has_unreported_spectra(self) -> bool:
        return bool(self._changed_families)

    def take_over(self, earlier: "Mirror") -> None:
        """Go on from one with another MIB. The sink keeps its values until they are read again."""
        self.summary, self.own_health = earlier.summary, earlier.own_health
        self._readings = {k: v for k, v in earlier._readings.items() if k in (SUMMARY, INFO)}

    def value(self, label: str, value: bytes) -> None:
        """Take an entry's value from an accepted read."""
        if not (entry := self.wanted.get(label)):
            return
        try:
            decoded = entry.decode(value)
        except ValueError as error:
            self._sink.bad_input(f"{label}: {error}")
            self.missing(label, str(error))
            return
        if decoded is None:
            self.missing(label, "the subsystem does not know the value")
        else:
            reading = Reading.now(decoded)
            if entry.spectrum in self._judged:
                reading = Limits(**entry.limits).apply(reading)
            self._readings[label] = reading
            self._report(label)

    def missing(self, label: str, reason: str) -> None:
        """Turn one entry INVALID."""
        last = self._readings.get(label)
        if not last or last.reason != reason:
            self._readings[label] = Reading.invalid(reason)
            self._report(label)

    def take_summary(self, summary: str) -> None:
        self.summary = summary
        self.value(SUMMARY, summary.encode("latin-1"))

    def assess(self) -> set[str]:
        """Apply SUMMARY and INFO. Return the entries that are newly flagged or newly cleared."""
        if self.summary is None:
            return set()
        state, health, quality = _SUMMARIES.get(self.summary.upper(), _OTHER)
        info = (self._readings[INFO].value or "") if INFO in self._readings else ""
        reason = f"the subsystem reports {self.summary or 'no summary'}{info and ': '}{info}"
        reported = Health(health, () if health is HealthState.OK else (reason,))
        condition = worst([reported, self.own_health]), state
        if condition == self._condition:
            return set()
        self._condition = condition
        flagged = set() if quality is Quality.VALID else {SUMMARY, *self._named_in(info)}
        changed = (
            flagged ^ self._flagged if quality is self._flag_quality else flagged | self._flagged
        )
        self._flagged, self._flag_quality = flagged, quality
        for label in changed & self._readings.keys():
            self._report(label)
        self._sink.condition(*condition)
        return changed

    def _named_in(self, info: str) -> Iterable[str]:
        names, mark, _ = info.partition("!")
        for name in names.split() if mark else ():
            yield from self._mib.branches.get(name, (name,))

    def report_spectra(self) -> None:
        """Report the families that have changed and have heard of all their members."""
        for name in self._changed_families:
            family = self._families[name]
            if all(entry.label in self._readings for entry in family.members if entry):
                self._sink.update(name, self._spectrum(family))
        self._changed_families.clear()

    def _report(self, label: str) -> None:
        entry = self.wanted[label]
        if entry.spectrum:
            self._changed_families.add(entry.spectrum)
        else:
            self._sink.update(entry.name or label, self._reading(label))

    def _reading(self, label: str) -> Reading:
        reading = self._readings[label]
        if label in self._flagged:
            return reading._replace(quality=worse(reading.quality, self._flag_quality))
        return reading

    def _spectrum(self, family: Family) -> Reading:
        readings = [entry and self._reading(entry.label) for entry in family.members]
        present = [reading for reading in readings if reading]
        if all(reading.quality is Quality.INVALID for reading in present):
            return Reading.invalid(present[0].reason)
        quality = Quality.VALID
        for each in {reading.quality for reading in present}:
            quality = worse(quality, Quality.WARNING if each is Quality.INVALID else each)
        found = [reading.value if reading else None for reading in readings]
        if family.point.dtype is DataType.STRING:
            return Reading.now([value or "" for value in found], quality)
        return Reading.now([math.nan if v is None else float(v) for v in found], quality)
