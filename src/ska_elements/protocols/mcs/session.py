"""One connection to a subsystem: polling, and the requests that callers wait for."""

import asyncio
import contextlib
import logging
import math
from typing import NoReturn

from ska_elements.protocols.client import Sink
from ska_elements.protocols.clock_meter import ClockMeter
from ska_elements.protocols.concurrency import OnDemand, until_one_ends
from ska_elements.protocols.mcs.codec import Reply
from ska_elements.protocols.mcs.link import Answer, Link
from ska_elements.protocols.mcs.mib import INFO, SUMMARY
from ska_elements.protocols.mcs.mirror import Mirror, describe
from ska_elements.protocols.mcs.options import Options
from ska_elements.protocols.mcs.references import NOTE_PERIOD, ReferenceFile
from ska_elements.protocols.mcs.schedule import Attempt, Schedule
from ska_elements.protocols.network import host_port
from ska_elements.protocols.watchdog import watch_silence

_HEARTBEAT = 1.0
_GRACE = 3.0
"""How much longer than one reply's time-out a subsystem may be silent before it is lost."""
_FIRST_SWEEP = 1.5
"""How long after the first answer the link is announced, even if entries are still out."""
_SPECTRUM_DELAY = 0.2
_RESEND = 0.5
_RUNNING = ("NORMAL", "WARNING", "ERROR")


class Session:
    """Polls a MIB until the subsystem falls silent."""

    def __init__(self, options: Options, sink: Sink, reference_file: ReferenceFile | None) -> None:
        self._options, self._mib, self._sink = options, options.mib, sink
        self._loop = asyncio.get_running_loop()
        self._link = link = Link(options, sink.bad_input)
        self._mirror = Mirror(options.mib, sink)
        self._schedule = Schedule(
            SUMMARY,
            options.max_poll_rate,
            options.request_timeout,
            send=lambda attempt: link.send("RPT", attempt.label.encode(), attempt),
            forget=link.forget,
            silent=lambda label: self._missing(
                label, f"no reply in {self._options.request_timeout:g} s"
            ),
        )
        self._read_through: dict[str, str] = {}
        """The branch that each leaf is read with, if any."""
        self._callers: set[asyncio.Future[Reply]] = set()
        self._heartbeat_is_silent = False
        self._announce_at = self._spectra_at = math.inf
        self._reference_file = reference_file
        self._retuning, self._reread = OnDemand(), asyncio.Event()
        self.is_up = False
        self.clock = ClockMeter()

    async def run(self) -> None:
        """Report until the link is lost; then raise an OSError."""
        await self._sink.describe(describe(self._mib))
        self._plan()
        await self._note_references()
        async with self._link.opened():
            try:
                await until_one_ends(
                    self._watch(),
                    self._keep_polling(),
                    self._keep_noting(),
                    self._retuning.serve(self._retune),
                )
            finally:
                for caller in self._callers:
                    if not caller.done():
                        caller.set_exception(ConnectionError("the link was lost"))

    async def ask(self, kind: str, data: bytes, resend: bool) -> Reply:
        """Send a request and wait for its reply, or raise an OSError."""
        future: asyncio.Future[Reply] = self._loop.create_future()
        self._callers.add(future)
        references: list[int] = []
        deadline = self._loop.time() + self._options.request_timeout
        try:
            while not future.done():
                if (left := deadline - self._loop.time()) <= 0:
                    raise TimeoutError(f"no reply in {self._options.request_timeout:g} s")
                if resend or not references:
                    references.append(self._link.send(kind, data, future))
                await asyncio.wait([future], timeout=min(left, _RESEND))
            return future.result()
        finally:
            self._callers.remove(future)
            if not future.cancel():
                future.exception()  # Seen, in case we were cancelled as the link was lost.
            for reference in references:
                self._link.forget(reference, spare=not future.cancelled())

    async def retune(self, options: Options) -> None:
        """Go over to another MIB or pace, and wait until every entry has been read."""
        self._options = options
        await self._retuning.ask()
        await self._reread.wait()

    async def _retune(self) -> None:
        options = self._options
        await self._sink.describe(describe(options.mib))
        self._mib, mirror = options.mib, Mirror(options.mib, self._sink)
        mirror.take_over(self._mirror)
        self._mirror, self._read_through = mirror, {}
        self._schedule.reset(options.max_poll_rate, options.request_timeout)
        self._plan()
        self._reread.clear()
        self._link.arrived.set()

    async def _watch(self) -> NoReturn:
        options = self._options

        def silence() -> float:
            return self._options.request_timeout + _GRACE

        with contextlib.suppress(TimeoutError):
            # The heartbeat is always on its way, so there is no need to ping.
            await watch_silence(lambda: self._link.heard, lambda: None, silence)
        hint = "" if self._link.heard else "; check its name and where it sends its replies"
        raise TimeoutError(
            f"{options.subsystem.strip()} at {host_port(options.host, options.port)} "
            f"has not replied for {silence():g} s{hint}"
        )

    async def _keep_polling(self) -> NoReturn:
        while True:
            timer = self._loop.call_at(self._step(), self._link.arrived.set)
            await self._link.arrived.wait()
            timer.cancel()

    async def _keep_noting(self) -> NoReturn:
        while True:
            await asyncio.sleep(NOTE_PERIOD)
            await self._note_references()

    async def _note_references(self) -> None:
        if file := self._reference_file:
            before = file.health
            await asyncio.to_thread(file.note)
            self._mirror.own_health = file.health
            if file.health != before:
                for reason in file.health.reasons:
                    self._sink.log(logging.WARNING, reason)

    def _plan(self) -> None:
        wanted = self._mirror.wanted
        periods = {label: min(self._period(label), _HEARTBEAT) for label in (SUMMARY, INFO)}
        for branch in self._mib.branch_reads:
            taken = self._read_through.keys() | {SUMMARY, INFO}
            if leaves := (wanted.keys() & self._mib.branches[branch]) - taken:
                self._read_through |= dict.fromkeys(leaves, branch)
                periods[branch] = min(map(self._period, leaves))
        for label in wanted:
            if label not in self._read_through:
                periods.setdefault(label, self._period(label))
        for label, period in periods.items():
            # A floor, so that these two cannot use up a low rate between them.
            urgent = label in (SUMMARY, INFO)
            floor = 5 / self._options.max_poll_rate if urgent else 0
            self._schedule.add(label, max(period, floor), urgent)
        if (demand := sum(1 / period for period in periods.values())) > self._options.max_poll_rate:
            self._sink.log(
                logging.WARNING,
                f"the poll periods need {demand:.0f} requests a second and the limit is "
                f"{self._options.max_poll_rate:g}, so entries will be polled less often",
            )

    def _period(self, label: str) -> float:
        return self._mib.entries[label].period or self._options.poll_period

    def _step(self) -> float:
        """Take the answers, send what is due, and return when to come back."""
        now = self._loop.time()
        for answer in self._link.answers(self._notice):
            if isinstance(answer.purpose, Attempt):
                self._take(answer, answer.purpose, now)
            elif not answer.purpose.done():
                answer.purpose.set_result(answer.reply)
                self._notice(answer.reply)
        # What INFO says of an entry is seconds old, and the entry's value may be much older.
        for label in self._mirror.assess() - {SUMMARY, INFO}:
            self._schedule.refresh(self._read_through.get(label, label))
        wake = self._schedule.step(now)
        announce = not self.is_up and self._mirror.summary is not None
        if announce:
            self._announce_at = min(self._announce_at, now + _FIRST_SWEEP)
            announce = self._mirror.is_complete or now >= self._announce_at
        if is_reread := self._mirror.is_complete and not self._reread.is_set():
            self._reread.set()
        if announce or is_reread or now >= self._spectra_at:
            self._mirror.report_spectra()
            self._spectra_at = math.inf
        elif self._mirror.has_unreported_spectra:
            self._spectra_at = min(self._spectra_at, now + _SPECTRUM_DELAY)
        if announce:
            self.is_up, self._announce_at = True, math.inf
            self._sink.connected()
        return min(wake, self._spectra_at, self._announce_at, now + _HEARTBEAT)

    def _take(self, answer: Answer, attempt: Attempt, now: float) -> None:
        reply, label = answer.reply, attempt.label
        if not self._schedule.answered(attempt, now):
            return
        if label == SUMMARY or self._heartbeat_is_silent:
            self._take_summary(reply.summary)
        elif reply.accepted:
            self._notice(reply)
        if label == SUMMARY:
            self._heartbeat_is_silent = False
            self._measure_clock(answer)
        elif not reply.accepted:
            self._missing(label, f"rejected: {reply.text[:256]}")
        elif label in self._mib.entries:
            self._mirror.value(label, reply.value)
        else:
            self._take_branch(label, reply.value)

    def _take_summary(self, summary: str) -> None:
        before = self._mirror.summary
        self._mirror.take_summary(summary)
        if before in (None, summary):
            return
        self._schedule.refresh(INFO)
        # After a start or a stop no value can be assumed to hold, however long its period.
        if before not in _RUNNING or summary not in _RUNNING:
            self._schedule.refresh_all()

    def _notice(self, reply: Reply) -> None:
        """Follow up the summary in another reply, which may have been long on its way."""
        if reply.summary != self._mirror.summary:
            self._schedule.refresh(SUMMARY)

    def _measure_clock(self, answer: Answer) -> None:
        theirs = answer.reply.message.stamp
        if theirs.is_possible:
            low, high = map(theirs.seconds_after, (answer.received, answer.sent))
            self.clock.measure(low, high)
        else:
            self.clock.forget()

    def _take_branch(self, branch: str, value: bytes) -> None:
        try:
            parts = self._mib.split(branch, value)
        except ValueError as error:
            self._sink.bad_input(f"{branch}: {error}")
            self._missing(branch, str(error))
            return
        for leaf, part in parts.items():
            if self._read_through.get(leaf) == branch:
                self._mirror.value(leaf, part)

    def _missing(self, label: str, reason: str) -> None:
        if label == SUMMARY:
            # Other replies are coming, and every one carries the summary.
            self._heartbeat_is_silent = True
            self.clock.forget()
        elif label in self._mib.entries:
            self._mirror.missing(label, reason)
        else:
            self._sink.log(logging.WARNING, f"branch {label}: {reason}; reading its entries singly")
            self._schedule.remove(label)
            for leaf in self._mib.branches[label]:
                if self._read_through.get(leaf) == label:
                    del self._read_through[leaf]
                    self._schedule.add(leaf, self._period(leaf))
