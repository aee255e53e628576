"""Which attributes are archived."""

import contextlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ska_elements.archive.schema import LONGEST_NAME
from ska_elements.archive.shard import Shard
from ska_elements.parsing.names import (
    attribute_name,
    device_name,
    matcher,
    short_name,
    split_name,
    tango_host,
)

TANGOS_OWN = matcher(["dserver/*", "sys/database/*", "sys/access_control/*", "tango/admin/*"])
_ARCHIVERS_OWN = matcher(["attribute*", "statisticsresettime", "storedevents", "spoolusage"])
_ALARM_LISTS = frozenset(
    """alarm alarmlist alarmnormal alarmunacknowledged alarmacknowledged alarmunacknowledgednormal
    alarmshelved alarmoutofservice alarmdisabled alarmsilenced alarmsummary alarmfrequency
    activealarms standingalarms suppressedalarms failedalarms stalealarms chatteringalarms
    fleetingalarms elementalarms eventlist eventsummary statisticsresettime""".split()  # noqa: SIM905
)


@dataclass(frozen=True, slots=True)
class Pattern:
    """`[tango://host:port/]domain/family/member/attribute`, with `*` and `?`."""

    text: str
    facility: str
    """`tango://host:port/`, or nothing."""
    readings: tuple[str, ...]
    """Patterns over whole names. One of three parts can name devices or attributes."""
    _matches: Callable[[str], bool] = field(compare=False, repr=False)

    @classmethod
    def parse(cls, text: str) -> "Pattern":
        if re.search(r"[\s;]|(?<![0-9]),|,(?![\w.-]+:[0-9])", text):
            raise ValueError(f'"{text[:100]}" is not one pattern; give each a line of its own')
        if (
            len(text) > LONGEST_NAME
            or not (name := split_name(text, wildcards=True))
            or not name.has_database
        ):
            form = "[tango://host:port/]domain/family/member/attribute, with * and ? after the port"
            raise ValueError(f'"{text[:100]}" is not a pattern of the form {form}')
        facility, names = (
            name.tango_host and f"tango://{tango_host(name.tango_host)}/",
            "/".join(name.parts),
        )
        if 0 < len(name.parts) < 3 and "*" not in names:  # `lab/*` is a domain, and never an alias.
            with contextlib.suppress(ValueError):
                whole = len(name.parts) == 1
                names = short_name(_aliased(text) if whole else attribute_name(text))
        parts = (names or "*").split("/")
        if len(parts) > 4 or not all(parts) or (len(parts) < 3 and "*" not in "".join(parts)):
            raise ValueError(f'"{text}" can match no domain/family/member/attribute')
        readings = [f"{names}/*"] if len(parts) == 3 else []
        if len(parts) != 3 or "*" in names:
            readings.append(names or "*")
        return cls(text, facility, tuple(readings), matcher(readings))

    def matches(self, name: str) -> bool:
        """Test a full name. A pattern without a facility matches in all."""
        return name.startswith(self.facility) and self._matches(short_name(name))

    def may_match(self, device: str) -> bool:
        """Whether some attribute of `domain/family/member` could match."""
        return any(
            matcher([each.rpartition("/")[0]])(device)
            if each.count("/") == 3
            else f"{device}/".startswith(re.split(r"[*?]", each)[0])
            for each in self.readings
        )


def _aliased(text: str) -> str:
    try:
        return device_name(text)
    except ValueError:
        return attribute_name(text)


class Selection:
    """Include and Exclude together, as far as they are one shard's.

    An Include without a facility is for the archiver's own, and for each of the `elements`.
    """

    def __init__(
        self,
        include: Sequence[Pattern],
        exclude: Sequence[Pattern],
        home: str,
        elements: Sequence[str] = (),
        shard: Shard | None = None,
    ) -> None:
        everywhere = dict.fromkeys([home, *elements])
        patterns: dict[str, list[Pattern]] = {facility: [] for facility in elements}
        for pattern in include:
            for facility in [pattern.facility] if pattern.facility else everywhere:
                patterns.setdefault(facility, []).append(pattern)
        self.include = {
            f: each for f, each in patterns.items() if not shard or shard.takes(f, home)
        }
        """By facility."""
        self.others = patterns.keys() - self.include.keys()
        """The facilities of other shards."""
        self._elements = set(elements)
        self._exclude = exclude

    def problems(self, facility: str, devices: Sequence[str]) -> list[str]:
        """Say what Include misses among a facility's devices."""
        patterns = self.include[facility]
        idle = [each for each in patterns if not any(map(each.may_match, devices))]
        # A pattern for all facilities may well be meant for only some.
        found = [each for each in idle if each.facility or not self._elements]
        if not found and facility in self._elements and len(idle) == len(patterns):
            return [f"no Include matches a device of {facility}"]
        return [f"Include {each.text} matches no device" for each in found]

    def wants_device(self, facility: str, device: str, only_by_name: bool = False) -> bool:
        patterns = [each for each in self.include[facility] if each.may_match(device)]
        if only_by_name or TANGOS_OWN(device):
            patterns = [each for each in patterns if each.readings[0][0] not in "*?"]
        whole = (each for each in self._exclude if each.readings[0].endswith("*"))
        return bool(patterns) and not any(each.matches(f"{facility}{device}/") for each in whole)

    def choose(self, facility: str, device: str, labels: dict[str, str]) -> set[str]:
        """Give the full names of those to archive, from a device's attributes and their labels."""
        chosen, is_archiver = set(), "AttributeOkNumber" in labels
        is_handler = "alarmList" in labels and "alarmNormal" in labels
        for attribute, label in labels.items():
            name = f"{facility}{device}/{attribute.lower()}"
            patterns = [each for each in self.include[facility] if each.matches(name)]
            # An archiver's counters change whenever they are archived.
            is_counter = is_archiver and _ARCHIVERS_OWN(attribute)
            # One alarm's change would store a row for every alarm. Its own attribute has it all.
            is_list = is_handler and attribute.lower() in _ALARM_LISTS
            if label.endswith("[]") or attribute == "logRecords" or is_counter or is_list:
                patterns = [p for p in patterns if p.readings[-1].endswith(f"/{attribute.lower()}")]
            excluded = any(each.matches(name) for each in self._exclude)
            if patterns and not excluded and len(name) <= LONGEST_NAME:
                chosen.add(name)
        return chosen
