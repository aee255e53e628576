"""What a tab looks at: the part of its address after `#`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar
from urllib.parse import parse_qsl, urlencode

from ska_elements.parsing.times import parse_instant

T = TypeVar("T")

_LONGEST, _LONGEST_LIST = 500, 4000


@dataclass(frozen=True, slots=True)
class Portion(Generic[T]):
    """The rows of a long list that are on the screen."""

    rows: Sequence[T]
    start: int
    size: int
    total: int


@dataclass(frozen=True, slots=True)
class View:
    fields: dict[str, str]

    @classmethod
    def parse(cls, text: object) -> "View":
        if not isinstance(text, str):
            raise ValueError("a view is text")
        return cls(
            {k: v[: _LONGEST_LIST if k == "names" else _LONGEST] for k, v in parse_qsl(text)}
        )

    def get(self, key: str) -> str:
        return self.fields.get(key, "")

    def choice(self, key: str, choices: Iterable[str]) -> str:
        """One of the choices; the first unless the address names another."""
        choices = list(choices)
        return self.get(key) if self.get(key) in choices else next(iter(choices), "")

    def number(self, key: str) -> float | None:
        try:
            value = float(self.get(key))
        except ValueError:
            return None
        return value if math.isfinite(value) and 0 <= value < 2**53 else None

    def period(self) -> tuple[dict[str, float], str]:
        """Read `since` and `until` as people type times, and say what is wrong with them."""
        found, mistake = {}, ""
        for key in ("since", "until"):
            try:
                if self.get(key).strip():
                    found[key] = parse_instant(self.get(key))
            except ValueError as error:
                mistake = f"{key.capitalize()}: {error}"
        return found, mistake

    def search(self, items: Iterable[tuple[T, str]]) -> list[T]:
        """Keep the items whose lower-case text has every word of `find`."""
        found = list(items)
        for word in set(self.get("find").lower().split()):
            found = [pair for pair in found if word in pair[1]]
        return [item for item, _ in found]

    def portion(self, rows: Sequence[T], size: int) -> Portion[T]:
        last = max(0, len(rows) - 1) // size * size
        start = min(int(self.number("from") or 0), last)
        return Portion(rows[start : start + size], start, size, len(rows))

    def but(self, **changes: object) -> str:
        """Link to this view with some fields changed."""
        return link(**{**self.fields, **changes})


def link(**fields: object) -> str:
    return "#" + urlencode({key: value for key, value in fields.items() if value}, safe="/")
