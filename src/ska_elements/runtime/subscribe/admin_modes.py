"""Reads and sets the adminMode of any device, whether it has that attribute or not."""

from ska_elements.model import AdminMode, ElementError, Quality, Task, effective_mode
from ska_elements.model.admin_mode import mode_labelled
from ska_elements.model.control import ADMIN_MODE, Mode
from ska_elements.runtime.subscribe.channel import labels_of
from ska_elements.runtime.subscribe.remote import Remote, as_element_error
from ska_elements.runtime.subscribe.stored_modes import store_mode, stored_mode


def read_mode(remote: Remote, device: str) -> AdminMode:
    """Give the mode that a device has been given, which is ONLINE if none. It must answer."""
    if (modes := _own_modes(remote, device)) is None:
        return stored_mode(device) or AdminMode.ONLINE
    [(reading, _)] = remote.readings(device, ["adminMode"])
    if reading.quality is Quality.INVALID or reading.value not in modes:
        raise ElementError(
            "Failed", f"its adminMode is not known: {reading.reason or reading.value}"
        )
    return effective_mode(modes[reading.value], reading.quality)


def write_mode(remote: Remote, task: Task, device: str, mode: AdminMode) -> bool:
    """Give a mode to a device that answers, and say whether the database keeps it in its stead."""
    if (modes := _own_modes(remote, device)) is None:
        _store(device, mode)
        return True
    if mode not in modes.values():
        raise ElementError("NotSupported", f"its adminMode cannot be {mode.name}")
    remote.write(task, device, "adminMode", [next(n for n in modes if modes[n] is mode)])
    return False


def set_mode(remote: Remote, task: Task, device: str, mode: AdminMode) -> str:
    """As `write_mode`, but also for a device that does not answer. It says what was done."""
    try:
        _own_modes(remote, device)
    except ElementError as error:
        _store(device, mode)
        return (
            f"{device} counts as {mode.name}, but {error}. "
            "If it has an adminMode of its own, that changes when it next starts"
        )
    is_stored = write_mode(remote, task, device, mode)
    return f"{device} {'counts as' if is_stored else 'is'} {mode.name}"


def _store(device: str, mode: AdminMode) -> None:
    Mode("adminMode", ADMIN_MODE, stored_mode(device) or AdminMode.ONLINE).go(mode)
    with as_element_error():
        store_mode(device, mode)


def _own_modes(remote: Remote, device: str) -> dict[int, AdminMode] | None:
    """What the numbers of a device's adminMode mean, or None if it has no such attribute."""
    try:
        with remote.proxy(device) as proxy:
            labels = labels_of(proxy.get_attribute_config("adminMode"))
    except ElementError as error:
        if error.reason == "API_AttrNotFound":
            return None
        raise
    meanings = enumerate(map(mode_labelled, labels or AdminMode.__members__))
    return {number: mode for number, mode in meanings if mode is not None}
