"""Takes the element through fault after fault, and notes what became of it."""

import collections
import contextlib
import itertools
import random
import re
import signal
import time
from dataclasses import dataclass, field
from pathlib import Path

import pymysql
import tango

from ska_elements.archive import ArchiveError
from tests.campaign.audit import COMPARED, Audit
from tests.campaign.checks import STALE_AFTER, TIMED, Checks, bridged, derived, point
from tests.campaign.desk import Desk
from tests.campaign.plant import SERVER_OF, SERVERS, SOURCES, plant

RECOVERY = 60.0
UNITS = collections.defaultdict(lambda: "s", grew="MB")
_START = 180.0
_SLOW = 8.0
_TURN = 0.1


class Overdue(Exception):
    """Something did not happen in its time."""


@dataclass
class Outcome:
    fault: str
    figures: dict = field(default_factory=dict)
    """What its checks measured, such as the seconds until all that it cut off was INVALID."""
    recovery: float | None = None
    """Seconds from its end until everything was well."""
    starved: float = 0.0
    """The longest that the campaign itself had to wait for the processor."""
    slowest: str = ""
    """What a slow recovery waited for last."""
    failures: list = field(default_factory=list)

    def __str__(self):
        figures = self.figures | {"well in": self.recovery or 0, "starved": self.starved}
        spans = "".join(
            f"  {word} {x:4.1f} {UNITS[word]}" for word, x in figures.items() if x > 0.25
        )
        line = f"{time.strftime('%H:%M:%S')} {self.fault:31}{spans}"
        line += f"\n    last to recover: {self.slowest}" if self.slowest else ""
        return line + "".join(f"\n    FAILED {failure}" for failure in self.failures)


@contextlib.contextmanager
def trial(folder, seed, steppable=True):
    """Start the element and its observer, and wait until all is well."""
    with plant(Path(folder), steppable) as running:
        made = Trial(running, seed)
        with contextlib.closing(made.checks.observer):
            made.until(lambda: made.checks.unrecovered(0), _START)
            made.desk.begin()
            made.recover()
            made.until(lambda: made.audit.unfinished(0), _START)
            yield made


class Trial:
    def __init__(self, plant, seed):
        self.plant = plant
        self.desk = Desk(plant, random.Random(seed))
        self.checks = Checks(plant, self.desk)
        url = f"mariadb://hdbpp@{plant.hosts['databases'].address}/hdbpp"
        points = {(x, name): "/".join(point(x, name)) for x in SOURCES for name in COMPARED}
        self.audit = Audit(url, points, plant.records)
        self.lost = set()
        """Sources that another fault, at the same time, has cut off."""
        self.outcome = Outcome("start")
        self._is_audited = False
        self._began = time.monotonic()
        self._last_wrong = ""

    def run(self, name, fault):
        """Inject a fault just after an operator's action, and judge its course."""
        self.outcome = outcome = Outcome(name)
        if not self._is_audited:
            self.audit.begin()
        self._is_audited = False
        try:
            self.desk.act()
            self._began = time.monotonic()
            fault(self)
            ended = time.monotonic()
            outcome.recovery = self.recover()
            if "database" in name and not name.startswith("both"):
                self.until(lambda: self.checks.unarchived(self._began, ended), STALE_AFTER)
            self.compare_archive()
            self._is_audited = True
        except (Overdue, AssertionError, ArchiveError) as error:
            outcome.failures.append(str(error))
        except tango.DevFailed as error:
            outcome.failures.append(f"a request failed: {error.args[0].desc.strip()}")
        self.checks.marked.clear()
        self.checks.rightly_unwell.clear()
        self.checks.read_logs()
        while self.checks.breaches:
            outcome.failures.append(self.checks.breaches.popitem()[1])
        return outcome

    def begin_again(self):
        """For a second fault, whose times count from now."""
        self._began = time.monotonic()

    def patient(self, device):
        proxy = tango.DeviceProxy(device)
        proxy.set_timeout_millis(int(STALE_AFTER * 1000))
        return proxy

    def compare_archive(self, step=0):
        """Once the element is well, its archive must have the present, and no wrong past."""
        since = time.monotonic()
        self.until(lambda: self.audit.unfinished(since), STALE_AFTER)
        self.outcome.failures += self.audit.conclude(step)

    def look_at_archive(self):
        """During a fault it must claim nothing wrong either, even if that is put right later."""
        self.outcome.failures += [f"meanwhile: {x}" for x in self.audit.misstated()]

    def expect(self, wrong, seconds=STALE_AFTER, figure="INVALID in"):
        """Wait until the fault shows everywhere."""
        try:
            self.until(wrong, self._began + seconds - time.monotonic())
        except Overdue as error:
            self.outcome.failures.append(f"after {seconds:g} s: {error}")
        self.outcome.figures[figure] = time.monotonic() - self._began

    def expect_loss(self, protocols, at_bridge):
        """Wait until these instruments' values are marked; `at_bridge` if the bridges can know.

        They must stay so until `carry_on` returns.
        """
        self.audit.allow_gaps(protocols)
        self.audit.allow_late(protocols if at_bridge else (), STALE_AFTER)
        own = [each for protocol in protocols for each in bridged(protocol)] if at_bridge else []
        self.expect(lambda: [*self.checks.still_good(own), *self.checks.unnoticed(protocols)])
        self.checks.marked.update(own, *map(derived, protocols))

    def carry_on(self, lost=(), at_least=0.0):
        """Work through a fault: what it has not cut off must go on, and a level changes."""
        if "trial/elt/alarms" not in self.checks.away:
            self.desk.act()
        self.desk.disturb(lost)
        since = time.monotonic()
        cut = {each for x in (*lost, *self.lost) for each in bridged(x) + derived(x)}
        spared = [each for each in TIMED - cut if each[0] not in self.checks.away]
        try:
            self.until(lambda: self.checks.not_flowing(spared, since), STALE_AFTER)
        except Overdue as error:
            self.outcome.failures.append(f"meanwhile: {error}")
        self.wait(self._began + at_least - time.monotonic())
        self.checks.marked.clear()

    def stay_well(self, seconds):
        """Nothing may go wrong, even for a moment, once the element has got over a fault."""
        self.recover()
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.wait(_TURN)
            self.until(self.checks.blind, 0)

    def recover(self):
        """Wait until all is well, and return how long that took."""
        since = time.monotonic()
        self.until(lambda: self.checks.unrecovered(since), RECOVERY)
        self.until(lambda: self.checks.not_archiving(since), RECOVERY)
        seconds = time.monotonic() - since
        if seconds > _SLOW:
            self.outcome.slowest = self._last_wrong
        for excused in (self.checks.away, self.checks.behind, self.checks.unconfirmed, self.lost):
            excused.clear()
        self.desk.agree()
        self.until(self.desk.missing_records, RECOVERY)
        self.until(lambda: self.checks.unlogged(f"well again at {since}"), RECOVERY)
        return seconds

    def restart_all(self):
        """What a person would do for an element that has not recovered, so that the run goes on."""
        self.checks.away.update(SERVER_OF)
        names = list(self.plant.processes)
        self.plant.end(*SERVERS, number=signal.SIGABRT)  # which puts their stacks in their logs
        self.plant.end(*self.plant.processes)
        self.plant.start(*names)
        self.checks.observer.subscribe_again(SERVER_OF)
        self.recover()
        self.checks.read_logs()
        self.checks.breaches.clear()

    def until(self, wrong, seconds):
        """Wait until a function finds nothing wrong."""
        deadline = time.monotonic() + seconds
        while True:
            is_last = time.monotonic() >= deadline
            try:
                found = list(itertools.islice(wrong(), 6))
            except tango.DevFailed as error:
                found = [error.args[0].desc.strip()]
            except (pymysql.Error, ArchiveError) as error:
                found = [f"archive: {error}"]
            found = list(self.checks.crashes()) or found
            if is_last or not found or found[0].startswith("crash"):
                break
            self._last_wrong = found[0]
            self.wait(_TURN)
        if found:
            raise Overdue(re.sub(r"\s+", " ", "; ".join(found)))

    def wait(self, seconds):
        deadline = time.monotonic() + seconds
        while (now := time.monotonic()) < deadline:
            time.sleep(_TURN)
            self.outcome.starved = max(self.outcome.starved, time.monotonic() - now - _TURN)
            self.checks.keep_watch()
