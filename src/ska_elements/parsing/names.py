"""Tango device and attribute names, and patterns over names."""

import re
from collections.abc import Callable, Iterable

_DEVICE = r"(?:tango://)?(?P<facility>[\w.-]+:[0-9]{1,5}/)?(?P<device>(?:[\w.+-]+/){2}[\w.+-]+)"
_DEVICE_NAME = re.compile(_DEVICE, re.ASCII | re.IGNORECASE)


def device_name(text: str) -> str:
    """Read `[tango://host:port/]domain/family/member` into the lower-case form that compares."""
    match = _DEVICE_NAME.fullmatch(text)
    if not match:
        raise ValueError(f'"{text}" is not a device name of the form domain/family/member')
    prefix = f"tango://{match['facility']}" if match["facility"] else ""
    return (prefix + match["device"]).lower()


def matcher(patterns: Iterable[str]) -> Callable[[str], bool]:
    """Make a test for names that match any pattern, ignoring case.

    Only `*` and `?` are special, since instruments' names contain brackets.
    """
    choices = [_translate(pattern) for pattern in patterns]
    if not choices:
        return lambda name: False
    expression = re.compile("|".join(choices), re.IGNORECASE | re.DOTALL)
    return lambda name: expression.fullmatch(name) is not None


def _translate(pattern: str) -> str:
    first, *rest = (re.escape(piece).replace(r"\?", ".") for piece in pattern.split("*"))
    if not rest:
        return first
    # Atomic groups keep a pattern with many stars from backtracking exponentially.
    return first + "".join(f"(?>.*?{piece})" for piece in rest[:-1]) + f".*{rest[-1]}"
