"""The names of a handler's attributes."""

import re
from collections.abc import Collection

from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.parsing.text import suggestion

MAX_ALARMS = 20_000
MAX_INPUTS = 100_000
"""The most that eventList shows."""
INPUT_FAILURE = "InputFailure"
PROTECTION_FAILURE = "ProtectionFailure"
BUILT_IN = {tag.lower(): tag for tag in (INPUT_FAILURE, PROTECTION_FAILURE)}
"""The tags of the built-in alarms, by their keys."""

STATE_LISTS = {
    AlarmState.NORMAL: "alarmNormal",
    AlarmState.ALARM: "alarmUnacknowledged",
    AlarmState.ACKNOWLEDGED: "alarmAcknowledged",
    AlarmState.RETURNED_TO_NORMAL: "alarmUnacknowledgedNormal",
    AlarmState.SHELVED: "alarmShelved",
    AlarmState.SUPPRESSED_BY_DESIGN: "suppressedAlarms",
    AlarmState.OUT_OF_SERVICE: "alarmOutOfService",
}
_OTHERS = ("", "Audible", "Disabled", "Frequency", "List", "Silenced", "Summary")
NOT_ALARMS = frozenset(
    [name.lower() for name in STATE_LISTS.values() if name.startswith("alarm")]
    + [f"alarm{rest.lower()}" for rest in _OTHERS]
)
"""The attributes that Elettra's interface names like alarms, in lower case."""


def attribute_of(tag: str) -> str:
    """Name an alarm's attribute: `lna-hot` gives `alarmLna_hot`."""
    return "alarm" + re.sub(r"\W", "_", tag[:1].upper() + tag[1:], flags=re.ASCII)


def described_attribute(tag: str) -> tuple[str, str]:
    """Give the name and the description of an alarm's attribute."""
    return attribute_of(tag), f"The IEC 62682 state of the alarm {tag}."


def key_of(tag: str) -> str:
    """Give the form in which tags compare. Two with one key would share an attribute."""
    return tag.lower().replace("-", "_").replace(".", "_")


def nearest(tag: str, tags: Collection[str]) -> str:
    """Suggest a tag for a misspelt one, unless there are so many that alarms would wait."""
    return suggestion(tag, tags) if len(tags) <= 1000 else ""
