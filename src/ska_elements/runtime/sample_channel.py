"""A watched attribute as an archive needs it: archive events, set points and every gap."""

import time
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.model import Quality, Reading
from ska_elements.model.sample import NO_VALUE, Sample
from ska_elements.runtime.channel import QUALITIES, Channel
from ska_elements.runtime.database import explain

_INVALID = Quality.INVALID
_SCALAR = tango.AttrDataFormat.SCALAR
_MOMENT = 2e-6


class SampleChannel(Channel):
    """Passes everything on to its one feed, as Samples. The archive decides what is news."""

    kinds = (tango.EventType.ARCHIVE_EVENT, tango.EventType.CHANGE_EVENT)

    def __init__(self, name: str, on_configuration: Callable[[Any], None]) -> None:
        super().__init__(name)
        self._on_configuration = on_configuration
        self._latest = 0.0

    def describe(self, info: Any) -> None:
        super().describe(info)
        if self.feeds:
            self._on_configuration(info)

    def convert(self, attribute: Any) -> Any:
        if attribute.has_failed:
            return Sample.failure(explain(attribute.get_err_stack()), time.time())
        return _to_sample(attribute, time.time(), False)

    def take_event(self, event: Any) -> None:
        received = event.reception_date.totime()
        if event.err:
            self.take(Sample.failure(explain(event.errors), received))
        else:
            self.take(_to_sample(event.attr_value, received, True))

    def take_gap(self, reason: str) -> None:
        # The lost events followed the last one that came, however long ago that was.
        gap = Sample.failure(reason, time.time())
        self.take(gap._replace(time=self._latest + _MOMENT) if self._latest else gap)

    def take_if_news(self, reading: Any) -> None:
        is_plain = isinstance(reading, Reading)
        self.take(Sample.failure(reading.reason, reading.time) if is_plain else reading)

    def take(self, reading: Any) -> None:
        self._latest = reading.time
        for feed in self.feeds:
            self._tell(feed, reading)


def _to_sample(attribute: Any, received: float, pushed: bool) -> Sample:
    quality, stamp = QUALITIES[attribute.quality], attribute.time.totime()
    if quality is _INVALID:
        return Sample(None, stamp, quality, NO_VALUE, None, received, pushed)
    value = attribute.value
    return Sample(
        () if value is None else value,
        stamp,
        quality,
        "",
        attribute.w_value,
        received,
        pushed,
        attribute.type,
        attribute.data_format != _SCALAR,
    )
