"""Gives a running device's attributes the limits, units and thresholds that the database has."""

from collections.abc import Iterable, Mapping
from operator import attrgetter

import tango

_GROUPS = {
    "": "label description unit standard_unit display_unit format min_value max_value",
    "alarms": "min_alarm max_alarm min_warning max_warning delta_t delta_val",
    "events.ch_event": "abs_change rel_change",
    "events.arch_event": "archive_abs_change archive_rel_change archive_period",
}
FIELDS = {name: (group, name) for group, names in _GROUPS.items() for name in names.split()}
"""Where each attribute property is in Tango's AttributeInfoEx."""
FIELDS["event_period"] = "events.per_event", "period"
LIMITS = FIELDS.keys() - {"label", "description", "unit", "standard_unit", "display_unit", "format"}
_DEFAULT = "NaN"
"""Tango's word for the class's value, or else the program's own."""


def configure(
    device: tango.DeviceProxy, wanted: Mapping[str, Iterable[tuple[str, list[str]]]]
) -> None:
    """Set properties of attributes, or unset those with no lines.

    An attribute that the device lacks now reads them from the database when it appears.
    """
    present = {name.lower() for name in device.get_attribute_list()}
    for attribute, properties in wanted.items():
        if attribute.lower() in present:
            info = device.get_attribute_config(attribute)
            for name, lines in properties:
                group, field = FIELDS[name.lower()]
                holder = attrgetter(group)(info) if group else info
                setattr(holder, field, ",".join(lines) or _DEFAULT)
            device.set_attribute_config(info)
