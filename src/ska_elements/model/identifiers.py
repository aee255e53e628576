"""Tango names for the names that instruments use."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable

_LONGEST = 120


def identifier(source: str) -> str:
    """Spell a name with letters, digits and underscores: `rx.lna-temp` is `rx_lna_temp`."""
    name = re.sub(r"[^A-Za-z0-9]", "_", source.replace("[]", "_stream").replace("+", "plus"))[
        :_LONGEST
    ]
    return name if name[:1].isalpha() else f"x_{name}"


class Names:
    """Hands out the names of one device's attributes, or of its commands. Case is ignored."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._reserved = {name.lower() for name in reserved}
        self._owners: dict[str, str] = {}

    def assign(self, sources: Iterable[str]) -> dict[str, str]:
        """Name a whole set of sources, in a way that does not depend on their order.

        A name of the device's own gets an underscore. Sources that would share a name all get a
        digest of their own spelling, as does one whose name has ever meant another source.
        """
        names = {source: self._plain(source) for source in sources}
        crowded = {s for s, name in names.items() if self._needs_digest(s, name)}
        tagged: set[str] = set()
        while True:
            counts = Counter(name.lower() for name in names.values())
            crowded |= {source for source, name in names.items() if counts[name.lower()] > 1}
            if crowded == tagged:
                break
            for source in crowded - tagged:
                names[source] = _with_digest(source, names[source])
            tagged |= crowded
        self._owners.update((name.lower(), source) for source, name in names.items())
        return names

    def _plain(self, source: str) -> str:
        name = identifier(source)
        while name.lower() in self._reserved:
            name += "_"
        return name

    def _needs_digest(self, source: str, name: str) -> bool:
        return (
            self._owners.get(name.lower(), source) != source
            or self._owners.get(_with_digest(source, name).lower()) == source
        )


def _with_digest(source: str, name: str) -> str:
    digest = hashlib.sha256(source.encode(errors="backslashreplace")).hexdigest()
    return f"{name}_{digest[:8]}"
