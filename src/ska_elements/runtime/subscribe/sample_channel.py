"""A watched attribute as an archive needs it: archive events, set points and every gap."""

import time
from collections.abc import Callable
from typing import Any

import tango

from ska_elements.model import Quality, Reading
from ska_elements.model.sample import NO_VALUE, Sample
from ska_elements.runtime.database import explain
from ska_elements.runtime.subscribe.channel import QUALITIES, Channel

_INVALID = Quality.INVALID
_SCALAR = tango.AttrDataFormat.SCALAR
_MOMENT = 2e-6
_STEP = 1.0


class SampleChannel(Channel):
    """Passes everything on to its one feed, as Samples. The archive decides what is news."""

    kinds = (tango.EventType.ARCHIVE_EVENT, tango.EventType.CHANGE_EVENT)
    keeps_history = True

    def __init__(self, device: str, name: str, on_configuration: Callable[[Any], None]) -> None:
        super().__init__(device, name)
        self._on_configuration = on_configuration
        self._heard = 0.0
        self._has_value = False

    def describe(self, info: Any) -> None:
        super().describe(info)
        if self.feeds:
            self._on_configuration(info)

    def convert(self, attribute: Any) -> Any:
        if attribute.has_failed:
            return Reading.invalid(explain(attribute.get_err_stack()))
        return Sample(*_fields(attribute, attribute.time.totime(), time.time(), False))

    def unpack(self, attribute: Any, stamp: float, received: float) -> tuple[Any, ...]:
        return _fields(attribute, stamp, received, True)

    def take_event(self, news: Any) -> None:
        if isinstance(news, Reading):
            self._pass_on(Sample.failure(news.reason, self._hear()))
        else:
            self._pass_on(Sample._make((*news, self._hear())))

    def take_gap(self, reason: str) -> None:
        # What was missed followed the last that was heard, however long ago that was.
        at = self.heard_until + _MOMENT if self.heard_until else time.time()
        self._pass_on(Sample.failure(reason, at)._replace(received=time.time()))
        self.heard_until = self.heard_until and at

    def take_omission(self, _: None) -> None:
        if self._has_value:
            self.take_gap("it was read for lack of its events")

    def take_confirmation(self, at: float) -> None:
        self.happened = at
        self._hear()

    def take_if_news(self, reading: Any) -> None:
        self.take(reading)

    def take(self, reading: Any) -> None:
        if isinstance(reading, Reading):
            self.take_gap(reading.reason)
            self._hear()
        else:
            self._pass_on(reading._replace(happened=self._hear()))

    def _hear(self) -> float:
        """Advance `heard_until` to the news in hand. Only a step of our clock takes it back."""
        if self.happened > self._heard:
            moment = time.time() - (time.monotonic() - self.happened)
            is_step = moment < self.heard_until - _STEP
            self.heard_until = moment if is_step else max(moment, self.heard_until)
            self._heard = self.happened
        return self.heard_until

    def _pass_on(self, sample: Sample) -> None:
        self._has_value = sample.reason in ("", NO_VALUE)
        for feed in self.feeds:
            self._tell(feed, sample)  # type: ignore[arg-type]  # It begins as a Reading does.


def _fields(attribute: Any, stamp: float, received: float, pushed: bool) -> tuple[Any, ...]:
    """Give all of a Sample's fields but `happened`."""
    quality, value = QUALITIES[attribute.quality], attribute.value
    if quality is _INVALID:
        return None, stamp, quality, NO_VALUE, None, received, pushed, 0, False
    return (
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
