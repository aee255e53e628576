"""The range of time that a plot's address names."""

from dataclasses import dataclass

from ska_elements.console.pages.view import View
from ska_elements.parsing.times import DAY, LATEST, parse_duration, parse_instant

SPANS = ("1 min", "10 min", "1 h", "12 h", "1 d", "7 d")
_USUAL = "10 min"
_SHORTEST, _LONGEST = 0.01, 36500 * DAY
_BEFORE_ALARM, _AFTER_ALARM = 600, 300


@dataclass(frozen=True, slots=True)
class Window:
    left: float
    right: float
    key: tuple[str, ...]
    """What the address says, which stays the same while the window follows the present."""
    span: str = ""
    """How far back it reaches, if it is the usual kind that ends now."""
    mistake: str = ""


def window_of(view: View, now: float) -> Window:
    """An address that cannot be read, as while a time is being typed, gives the usual window."""
    since, until, at, span = key = tuple(
        view.get(field).strip() for field in ("since", "until", "at", "span")
    )
    try:
        if at and not since and not until:
            rise = parse_instant(at, now)
            left, right = rise - _BEFORE_ALARM, min(rise + _AFTER_ALARM, max(now, rise) + 30)
        else:
            right = parse_instant(until, now) if until else now
            length = min(parse_duration(span or _USUAL), _LONGEST)
            left = parse_instant(since, now) if since else right - length
        if left >= right:
            raise ValueError("the start is not before the end")
    except ValueError as error:
        return Window(now - parse_duration(_USUAL), now, (), mistake=str(error))
    left = min(max(left, 0), LATEST - 1)
    span = "" if since or until or at else span or _USUAL
    return Window(left, max(right, left + _SHORTEST), key, span)
