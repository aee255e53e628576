"""Which changes a device owes an event for."""

from types import SimpleNamespace

import pytest
import tango

from ska_elements.model import Reading
from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.link import Link

UNSET = "Not specified"


@pytest.mark.parametrize(
    ("absolute", "relative", "read", "within", "beyond"),
    [("1,10", UNSET, 109, 99.5, 97), (UNSET, "10", 90.5, 109.5, 112)],
)
def test_a_threshold_counts_from_an_event_that_came_before_our_first_read(
    absolute, relative, read, within, beyond
):
    """The device's last event was 100."""
    channel = Channel("d", "a")
    steps = SimpleNamespace(abs_change=absolute, rel_change=relative)
    channel.info = SimpleNamespace(events=SimpleNamespace(ch_event=steps))
    link = Link(channel, 0, kind=tango.EventType.CHANGE_EVENT, latest=Reading.now(read))
    assert not link.owes_event(Reading.now(within), 0)
    assert link.owes_event(Reading.now(beyond), 0)


@pytest.mark.parametrize(("name", "is_owed"), [("_lrcevent", False), ("names", True)])
def test_an_empty_read_of_skas_command_events_is_no_missed_event(name, is_owed):
    channel = Channel("d", name)
    steps = SimpleNamespace(abs_change=UNSET, rel_change=UNSET)
    channel.info = SimpleNamespace(events=SimpleNamespace(ch_event=steps))
    link = Link(channel, 0, kind=tango.EventType.CHANGE_EVENT, latest=Reading.now(("id", "{}")))
    assert link.owes_event(Reading.now(()), 0) is is_owed
