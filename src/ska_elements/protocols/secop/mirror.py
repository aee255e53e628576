"""Follows a node's parameters, and reports them to a sink as readings."""

import asyncio
import logging
from collections.abc import Callable
from time import time
from typing import Any

from ska_elements.model import Health, HealthState, Quality, Reading, State
from ska_elements.model.health import worst
from ska_elements.protocols.client import Sink
from ska_elements.protocols.clock_meter import ClockMeter
from ska_elements.protocols.confirmation import polling_remark
from ska_elements.protocols.secop import status
from ska_elements.protocols.secop.codec import data_report, error_report
from ska_elements.protocols.secop.datatypes import RaggedError
from ska_elements.protocols.secop.structure import Parameter, Structure
from ska_elements.protocols.secop.views import View

_CLOCK_SLACK = 1.0
"""Seconds by which a node's clock may be ahead without remark."""

_LATEST_STAMP = 1e15
_INVALID = Quality.INVALID


def is_stamp(stamp: Any) -> bool:
    """Whether a `t` qualifier tells a time."""
    return type(stamp) in (int, float) and 0 < stamp < _LATEST_STAMP


def _decoders(parameter: Parameter, sink: Sink) -> tuple[tuple[str, Callable[[Any], Any]], ...]:
    return tuple(
        (view.point.name, view.decode if view.path else view.kind.decode)
        for view in parameter.views
        if sink.wants(view.point.name)
    )


class CachedParameter:
    """The latest that is known of one parameter."""

    __slots__ = (
        "confirming",
        "decoders",
        "error",
        "is_status",
        "module",
        "must_read",
        "parameter",
        "polled",
        "quality",
        "time",
        "uncertainty",
        "updates",
        "wire",
    )

    def __init__(self, parameter: Parameter, sink: Sink) -> None:
        self.parameter = parameter
        self.module, _, short = parameter.name.partition(":")
        self.is_status = short == "status"
        self.decoders = _decoders(parameter, sink)
        self.wire = parameter.constant
        self.uncertainty: Any = None
        """The qualifier `e` that came with the value."""
        self.time = time()
        self.quality = Quality.VALID
        self.error = "the node has sent no value" if self.wire is None else ""
        self.must_read = self.wire is None
        """Whether there is no value, and the node may not know that it owes one."""
        self.updates = 0
        """How many the node has sent unasked."""
        self.confirming = False
        """Whether it is being read only to see that its value still holds."""
        self.polled = False


class Mirror:
    """The parameters of a node during one connection."""

    def __init__(self, node: Structure, sink: Sink) -> None:
        self._node, self._sink = node, sink
        self.uncertain: set[str] = set()
        """The parameters that have come with an uncertainty. No description says which will."""
        self.description_is_due = asyncio.Event()
        self._uncertainties: dict[CachedParameter, View] = {}
        self._update = sink.update
        self.cache = {
            name: CachedParameter(parameter, sink) for name, parameter in node.parameters.items()
        }
        self.modules = self.wanted_modules()
        """Those with a wanted point. The others count for nothing, not even for health."""
        self._statuses = {
            module: status.unknown(module, "it cannot be understood")
            for module in self._with_status()
        }
        self._is_reporting = False
        self._clock_reported = False
        self._remark = Health()
        self.clock: ClockMeter | None = None
        """Is given the node's stamps, unless its pongs tell the time."""

    def wanted_modules(self) -> list[str]:
        shown = {c.module for c in self.cache.values() if _decoders(c.parameter, self._sink)}
        return [module for module in self._node.modules if module in shown]

    async def reselect(self) -> None:
        """Follow what the sink wants now. The points that stay are not disturbed."""
        self.modules = self.wanted_modules()
        self._statuses = {
            module: status.unknown(module, "it cannot be understood")
            for module in self._with_status()
        }
        self._judge_all()
        changed = []
        for cached in self.cache.values():
            before, cached.decoders = cached.decoders, _decoders(cached.parameter, self._sink)
            if dict(cached.decoders).keys() - dict(before).keys():
                changed.append(cached)
        await self.describe()
        if self._is_reporting:
            for cached in changed:
                self._show(cached)
            for cached in self._uncertainties:
                self._show_uncertainty(cached)
            self._show_condition()

    async def describe(self) -> None:
        """Describe the node to the sink, with a point for each uncertainty heard of so far."""
        self.description_is_due.clear()
        views = {
            cached: view
            for name, cached in self.cache.items()
            if name in self.uncertain and (view := self._node.uncertainty(name))
        }
        await self._sink.describe(self._node.description(views.values()))
        new, self._uncertainties = views.keys() - self._uncertainties.keys(), views
        for cached in new if self._is_reporting else ():
            self._show_uncertainty(cached)

    def resume(self) -> None:
        """Start reporting. Any sooner, a value could come before the status that taints it."""
        self._judge_all()
        self._is_reporting = True
        for cached in self.cache.values():
            self._show(cached)
        self._show_condition()

    def suspend(self, why: str) -> None:
        """Show nothing as good until `resume`. The cache stays, as no update is ever skipped."""
        self._is_reporting = False
        lost = Reading.invalid(why)
        for cached in self.cache.values():
            for name, _ in cached.decoders:
                self._update(name, lost)
        for view in self._uncertainties.values():
            self._update(view.point.name, lost)
        self._sink.condition(Health(HealthState.UNKNOWN, (why,)), State.UNKNOWN)

    def unread(self) -> list[str]:
        """Name the parameters that matter, and whose value has to be asked for."""
        return [cached.parameter.name for cached in self.followed() if cached.must_read]

    def followed(self) -> list[CachedParameter]:
        """List the parameters that matter, and that can change."""
        return [cached for cached in self.cache.values() if self.follows(cached)]

    def follows(self, cached: CachedParameter) -> bool:
        matters = cached.decoders or (cached.is_status and cached.module in self._statuses)
        return bool(matters) and cached.parameter.constant is None

    def mark_polled(self, cache: list[CachedParameter]) -> None:
        """Mark parameters for polling, and say so beside the health."""
        for cached in cache:
            cached.polled = True
        self._remark = polling_remark([name for name, each in self.cache.items() if each.polled])
        if self._is_reporting:
            self._show_condition()

    def invalidate_unconfirmed(self, cached: CachedParameter, why: str) -> None:
        """Say that a value could not be confirmed."""
        self._lose(cached, why, time(), must_read=True)

    def report(self, cached: CachedParameter, data: str, is_reply: bool = False) -> None:
        """Take a data report. This runs for every update, so it is kept short."""
        cached.updates += not is_reply
        try:
            wire, stamp, uncertainty = data_report(data)
        except ValueError as error:
            self.invalidate_unreadable(cached, str(error))
            return
        if self.clock and is_stamp(stamp):
            self.clock.see(cached, stamp)
        if type(stamp) is not float or not 0 < stamp <= time():
            stamp = self._plausible_time(stamp)
        is_repeat = is_reply and (cached.confirming or stamp == cached.time)
        if (
            is_repeat
            and (wire, uncertainty) == (cached.wire, cached.uncertainty)
            and not cached.error
        ):
            return  # it still holds, or the update that came just before said the same
        if uncertainty is not None and cached.parameter.name not in self.uncertain:
            self.uncertain.add(cached.parameter.name)
            self.description_is_due.set()
        cached.wire = wire
        cached.uncertainty = uncertainty
        cached.time = stamp
        cached.error = ""
        cached.must_read = False
        if self._is_reporting:
            if cached.is_status:
                self._status_changed(cached)
            else:
                self._show(cached)

    def fail(self, cached: CachedParameter, data: str, is_reply: bool = False) -> None:
        """Take an error report. A node that sent one unasked also tells of the recovery."""
        cached.updates += not is_reply
        error, stamp = error_report(data)
        self._lose(
            cached, f"{error.reason}: {error}", self._plausible_time(stamp), must_read=is_reply
        )

    def invalidate_unreadable(self, cached: CachedParameter, why: str) -> None:
        """A new value was sent but cannot be read, so the old one is out of date."""
        self._sink.bad_input(f"{cached.parameter.name}: {why}")
        self._lose(cached, why, time(), must_read=True)

    def _with_status(self) -> list[str]:
        described = self.cache.keys() | self._node.dropped.keys()
        return [module for module in self.modules if f"{module}:status" in described]

    def _judge_all(self) -> None:
        for module, found in self._statuses.items():
            if cached := self.cache.get(f"{module}:status"):
                self._judge(cached)
            elif value := self.cache.get(f"{module}:value"):
                value.quality = found.quality

    def _lose(self, cached: CachedParameter, why: str, stamp: float, must_read: bool) -> None:
        cached.wire, cached.time, cached.error, cached.must_read = None, stamp, why, must_read
        if self._is_reporting:
            (self._status_changed if cached.is_status else self._show)(cached)

    def _show(self, cached: CachedParameter) -> None:
        wire, stamp, quality = cached.wire, cached.time, cached.quality
        if cached in self._uncertainties:
            self._show_uncertainty(cached)
        if cached.error or quality is _INVALID:
            lost = Reading.invalid(cached.error or f"{cached.module} is disabled", stamp)
            for name, _ in cached.decoders:
                self._update(name, lost)
            return
        fault = None
        for name, decode in cached.decoders:
            try:
                reading = Reading(decode(wire), stamp, quality)
            except ValueError as error:
                reading = Reading.invalid(str(error), stamp)
                if not isinstance(error, RaggedError):
                    fault = fault or f"{name}: {error}"
            self._update(name, reading)
        if fault:
            self._sink.bad_input(fault)

    def _show_uncertainty(self, cached: CachedParameter) -> None:
        view, given = self._uncertainties[cached], cached.uncertainty
        if cached.wire is None or cached.quality is _INVALID:
            reading = Reading.invalid(cached.error or "there is no value", cached.time)
        elif given is None:
            reading = Reading.invalid("the node gave no uncertainty with this value", cached.time)
        else:
            if view.kind.shape and type(cached.wire) is list and type(given) is not list:
                given = [given] * len(cached.wire)
            try:
                reading = Reading(view.decode(given), cached.time, Quality.VALID)
            except ValueError as error:
                reading = Reading.invalid(str(error), cached.time)
                self._sink.bad_input(f"{view.point.name}: {error}")
        self._update(view.point.name, reading)

    def _status_changed(self, cached: CachedParameter) -> None:
        before = self._statuses.get(cached.module)
        value = self._judge(cached)
        self._show(cached)
        if value:
            value.time = max(value.time, cached.time)
            self._show(value)
        if self._statuses.get(cached.module) != before:
            self._show_condition()

    def _show_condition(self) -> None:
        health, state = status.condition(self._statuses.values())
        self._sink.condition(worst([health, self._remark]), state)

    def _judge(self, cached: CachedParameter) -> CachedParameter | None:
        """Apply a module's status, and return its `value` if that must be shown anew."""
        if cached.module not in self._statuses:
            return None
        self._statuses[cached.module] = found = (
            status.unknown(cached.module, cached.error)
            if cached.error
            else status.interpret(cached.module, cached.parameter.kind, cached.wire)
        )
        cached.quality = Quality.VALID if found.quality is _INVALID else found.quality
        value = self.cache.get(f"{cached.module}:value")
        if value is None or value.quality is found.quality:
            return None
        value.quality = found.quality
        return None if value.error else value

    def _plausible_time(self, stamp: Any) -> float:
        """Use the time of arrival for a timestamp that is missing, absurd or in the future."""
        now = time()
        if type(stamp) not in (int, float) or not stamp > 0:
            return now
        if stamp > now + _CLOCK_SLACK and not self._clock_reported:
            self._clock_reported = True
            self._sink.log(logging.WARNING, "the node's clock is ahead; using times of arrival")
        return float(min(stamp, now))
