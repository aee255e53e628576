"""Tells a MAINTENANCE that somebody chose from the one in which a new device starts."""

from ska_elements.model.enums import AdminMode
from ska_elements.model.reading import Quality

FIRST_VALUE = "__first_value"
"""An attribute property that gives a mode while none is memorized. Writes never change it."""

NOT_SET = "not set"
"""What people are shown in place of a mode that nobody chose."""


def effective_mode(mode: AdminMode, quality: Quality) -> AdminMode:
    """The mode that counts for alarms, health and commands, given a reading of adminMode.

    A device that has never been given a mode reads MAINTENANCE, as the guidelines ask, with the
    quality CHANGING. Nobody has taken it out of service, so it counts as ONLINE.
    """
    unchosen = mode is AdminMode.MAINTENANCE and quality == Quality.CHANGING
    return AdminMode.ONLINE if unchosen else mode


def mode_labelled(label: str) -> AdminMode | None:
    """The mode that a label stands for. ENGINEERING is SKA's later name for MAINTENANCE."""
    return AdminMode.MAINTENANCE if label == "ENGINEERING" else AdminMode.__members__.get(label)


def parse_admin_mode(text: str) -> AdminMode:
    """Read a mode as somebody typed it, or raise ValueError."""
    if (mode := mode_labelled(text.strip().upper())) is None:
        raise ValueError(f'"{text[:100]}" is not one of {", ".join(AdminMode.__members__)}')
    return mode
