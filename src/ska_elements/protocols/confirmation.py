"""What the protocols share that confirm quiet values by reading them."""

from collections.abc import Sequence

from ska_elements.model import Health

CONFIRM_PERIOD = 12.0
"""A value is read once a whole period has passed without an update, so within two periods."""
GRACE = 1 / 6
"""The part of a period in which the update of a change that a read has found may still come."""
_NAMED_IN_HEALTH = 5


def polling_remark(names: Sequence[str]) -> Health:
    """Name the points that are polled. Their values are right, so health stays OK."""
    if not names:
        return Health()
    more = f" and {len(names) - _NAMED_IN_HEALTH} more" if len(names) > _NAMED_IN_HEALTH else ""
    listed = ", ".join(name[:100] for name in names[:_NAMED_IN_HEALTH])
    return Health(reasons=(f"polled, as the instrument sends no updates: {listed}{more}",))
