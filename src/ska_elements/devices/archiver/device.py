"""The Element and Central Archiver."""

import contextlib
import functools
import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any, TypeVar

from ska_elements.archive import catalogue, renaming
from ska_elements.archive.backfill import Backfill
from ska_elements.archive.database import ArchiveError, Database, connect
from ska_elements.archive.disk import Forecast, Space
from ska_elements.archive.expiry import Lifetime, hours_to_live
from ska_elements.archive.location import PASSWORD_VARIABLE, File, Location, Server, parse_url
from ska_elements.archive.recorder import Mode, Recorder, Track
from ska_elements.archive.selection import Pattern, Selection
from ska_elements.archive.shard import Shard as ShardNumber
from ska_elements.archive.shares import Shares
from ska_elements.archive.spool import Spool
from ska_elements.archive.times import MICROSECONDS, to_text
from ska_elements.archive.writer import Writer
from ska_elements.devices.archiver import questions
from ska_elements.devices.archiver.batches import Batches
from ska_elements.devices.archiver.display import ArchiverDisplay
from ska_elements.devices.archiver.elements import ElementArchives
from ska_elements.devices.archiver.service import Service
from ska_elements.devices.archiver.sources import LOWEST_LEVEL, Sources
from ska_elements.devices.archiver.statistics import Statistics
from ska_elements.model import ElementError, Health, HealthState
from ska_elements.parsing import values
from ska_elements.parsing.names import device_name, facility_of
from ska_elements.runtime import directory
from ska_elements.runtime.publish.declarations import command, query
from ska_elements.runtime.server.settings import list_setting, optional_setting, setting
from ska_elements.runtime.worker import start_thread

T = TypeVar("T")

_DISPLAY_PERIOD = 2.0
_COMMAND_TIMEOUT = 2.5
_NAME = {"dtype_in": str, "doc_in": "An attribute's name, or a pattern."}


class Archiver(ArchiverDisplay):
    """Finds a facility's attributes by pattern, and keeps their events in an HDB++ archive."""

    DatabaseUrl = optional_setting(
        parse_url,
        "sqlite:///PATH, or mariadb:// or postgresql://USER@HOST:PORT/DATABASE with the password "
        f"in {PASSWORD_VARIABLE}. Unset, it is an SQLite file in StateDirectory.",
    )
    ElementMasters = list_setting(
        device_name,
        "For a central Archiver: the masters of the elements whose facilities it archives too.",
    )
    Shard = optional_setting(
        ShardNumber.parse,
        "NUMBER/COUNT, such as 2/8: the share of the facilities that this Archiver takes. "
        "The others have the same properties but for the number.",
    )
    FillRate = setting(
        values.number(0, 1e6),
        "Values a second that are fetched from other facilities' Archivers to fill gaps. "
        "0 lets the gaps wait.",
        "2000",
    )
    Include = list_setting(
        Pattern.parse,
        "Attributes to archive, with *. Those of another facility begin with tango://HOST:PORT/.",
        ["*"],
    )
    Exclude = list_setting(Pattern.parse, "Attributes to leave out, with *.")
    MaxSkaLevel = setting(
        values.integer(1, LOWEST_LEVEL), "Devices with a greater SkaLevel are left out.", "4"
    )
    TimeToLive = list_setting(
        Lifetime.parse,
        "PATTERN = DURATION, such as * = 30d. The first line that matches counts. "
        "Without one, rows are kept for ever.",
    )
    SpoolSize = setting(
        values.number(0.01, 1e6), "Megabytes of events that may wait for the database.", "1000"
    )
    SearchPeriod = setting(
        values.duration(0.1, 86400), "Seconds between searches for devices.", "10"
    )

    _working: Service | None = None
    _live_settings = ("Include", "Exclude")

    def start(self, stack: ExitStack) -> None:
        location = self._location()
        self.publish("archiveUrl", str(location))
        if isinstance(location, Server) and location.given_password:
            advice = f"anyone can read the password in DatabaseUrl; move it to {PASSWORD_VARIABLE}"
            self.log.warning("%s", advice)
            self.set_health("password", Health(HealthState.OK, (advice,)))

    def activate(self, stack: ExitStack) -> None:
        home, ttl_of = self._home(), functools.partial(hours_to_live, self.TimeToLive)
        spool = Spool(self.state_path("spool"), round(self.SpoolSize * 1e6))
        stack.callback(spool.close)
        if spool.damage:
            self.log.error("%s", spool.damage)
        selection = self._selection(self)
        to_fill = [each for each in selection.include if each != home and self.FillRate]
        is_shard = bool(self.Shard or self.ElementMasters)
        # Also with no FillRate: a gap that was left open would later span all that came between.
        writer = Writer(self._location(), spool, ttl_of, self.log, home, is_shard)
        stack.callback(writer.close)
        backfill = Backfill(spool.id, to_fill, ElementArchives().of, self.FillRate, self.log)
        stack.callback(backfill.close)
        backfill.wanted_since = spool.newest or backfill.wanted_since  # When it last ran.
        shares = Shares(spool.id, home, list(selection.include), selection.others)
        stack.callback(shares.close)
        recorder = Recorder(spool, home)
        stack.callback(recorder.close)
        shown: dict[str, Any] = {}
        stack.callback(self._blank, shown)
        subscriber = stack.enter_context(self.subscriber())
        batches = Batches(self.worker, subscriber, recorder, spool, writer)
        sources = Sources(subscriber, recorder, batches.take, selection, home)
        stack.callback(sources.close)
        statistics = Statistics(recorder, spool, writer, ttl_of)
        forecast = Forecast(spool.path.parent, time.monotonic())
        self._working = service = Service(
            self.worker,
            subscriber,
            recorder,
            spool,
            writer,
            batches,
            sources,
            statistics,
            forecast,
            backfill,
            shares,
            shown,
        )
        stack.callback(self._leave_service)
        service.repeat(_DISPLAY_PERIOD, self._display)
        sources.search(self.MaxSkaLevel, self.SearchPeriod)
        if to_fill:
            fill = functools.partial(backfill.run, self._location(), service.keeps_up)
            start_thread("backfill", fill)
        # Shards with SQLite files cannot see each other.
        if is_shard and isinstance(location := self._location(), Server):
            restate = functools.partial(subscriber.soon, recorder.restate_taken)
            start_thread("shares", lambda: shares.run(location, writer, restate, self.log))

    @command(
        dtype_in=str,
        dtype_out=str,
        doc_in="JSON with name, and any of since, until and points.",
        doc_out="JSON with the lists time, value, minimum, maximum, quality, error and more.",
    )
    @query
    def GetHistory(self, text: str) -> str:
        with self._connected() as database:
            return questions.history(database, self._home(), text)

    @command(
        dtype_in=str,
        dtype_out=str,
        doc_in="JSON with size, and questions: for each a name, since and until in microseconds.",
        doc_out="JSON with now, and answers: the exact rows, for a central Archiver's gaps.",
    )
    @query
    def GetEvents(self, text: str) -> str:
        with self._connected() as database:
            return questions.events(database, self._home(), text)

    @command(
        dtype_in=(str,),
        dtype_out=str,
        doc_in="Patterns, or none for all.",
        doc_out="JSON: the HDB++ type of each attribute in the database, by its full name.",
    )
    @query
    def GetArchivedAttributes(self, patterns: list[str]) -> str:
        with self._connected() as database:
            return json.dumps(catalogue.attributes(database, list(patterns)))

    @command(
        dtype_in=(str,),
        dtype_out=str,
        doc_in="The old and the new name of a facility (tango://HOST:PORT), device or attribute.",
        doc_out="JSON: each attribute's new full name, by its old one.",
    )
    def RenameHistory(self, names: list[str]) -> str:
        if len(names) != 2:
            raise ElementError("InvalidArgument", "give two names, the old and the new")
        with self._connected(writing=True) as database:
            renamed = renaming.rename(database, *names)
        self.log.info("%s renamed the history of %s to %s", self.caller(), *names)
        return json.dumps(renamed)

    @command()
    def Start(self) -> None:
        """Archive every attribute, also those found later."""
        self._switch(Mode.STARTED)

    @command()
    def Pause(self) -> None:
        """Archive nothing, but stay subscribed. It leaves a gap."""
        self._switch(Mode.PAUSED)

    @command()
    def Stop(self) -> None:
        """Archive nothing, and unsubscribe. It leaves a gap."""
        self._switch(Mode.STOPPED)

    @command(**_NAME)
    def AttributeStart(self, name: str) -> None:
        self._switch(Mode.STARTED, name)

    @command(**_NAME)
    def AttributePause(self, name: str) -> None:
        self._switch(Mode.PAUSED, name)

    @command(**_NAME)
    def AttributeStop(self, name: str) -> None:
        self._switch(Mode.STOPPED, name)

    @command(**_NAME, dtype_out=str, doc_out="A line for each attribute.")
    @query
    def AttributeStatus(self, name: str) -> str:
        return self._ask(lambda service, _: "\n".join(map(_status, self._tracks(service, name))))

    @command(
        dtype_in=str, dtype_out="DevULong", doc_in="An attribute.", doc_out="Hours, or 0 for ever."
    )
    @query
    def GetAttributeTTL(self, name: str) -> int:
        found = self._ask(lambda service, _: self._tracks(service, name))
        if len(found) > 1:
            raise ElementError("InvalidArgument", f"{name} matches {len(found)} attributes")
        return hours_to_live(self.TimeToLive, found[0].name) or 0

    @command()
    def ResetStatistics(self) -> None:
        """Start the event counts, rates and times afresh."""
        self._ask(lambda service, _: service.statistics.reset())
        self._ask(functools.partial(self._display, in_full=True))

    def _take_settings(self, settings: Any) -> None:
        selection = self._selection(settings)

        def select(service: Service, now: float) -> None:
            service.sources.select(selection)
            service.shares.others = selection.others
            service.backfill.wanted_since = round(now * MICROSECONDS)

        self._ask(select)

    def _selection(self, settings: Any) -> Selection:
        home = self._home()
        elements = [facility_of(master) or home for master in settings.ElementMasters]
        return Selection(settings.Include, settings.Exclude, home, elements, settings.Shard)

    def _location(self) -> Location:
        return self.DatabaseUrl or File(self.state_path("sqlite"))

    def _home(self) -> str:
        if not hasattr(self, "_facility"):  # Asked once, as the Tango database may go away.
            self._facility = directory.address("").lower()
        return self._facility

    @contextlib.contextmanager
    def _connected(self, *, writing: bool = False) -> Iterator[Database]:
        location = self._location()
        try:
            with self.waiting(), contextlib.closing(connect(location, writing=writing)) as database:
                yield database
        except ArchiveError as error:
            raise ElementError("NoHistory", str(error)) from None
        except ValueError as error:
            raise ElementError("InvalidArgument", str(error)) from None

    def _switch(self, mode: Mode, name: str | None = None) -> None:
        def switch(service: Service, now: float) -> None:
            if name is None:
                service.sources.mode, tracks = mode, list(service.recorder.tracks.values())
            else:
                tracks = self._tracks(service, name)
            for track in tracks:
                service.sources.switch(track, mode)
            service.batches.flush(now)
            self._display(service, now, in_full=True)

        self._ask(switch)
        self.log.info("%s %s the archiving of %s", self.caller(), mode.value, name or "everything")

    def _tracks(self, service: Service, name: str) -> list[Track]:
        tracks = service.recorder.tracks
        if own := tracks.get(self._home() + name.strip().lower()):
            return [own]
        try:
            pattern = Pattern.parse(name.strip())
        except ValueError as error:
            raise ElementError("InvalidArgument", str(error)) from None
        if found := [tracks[each] for each in sorted(tracks) if pattern.matches(each)]:
            return found
        raise ElementError("InvalidArgument", f"{name} is not in AttributeList; see Include")

    def _ask(self, job: Callable[[Service, float], T]) -> T:
        """Run a job on the worker, with the time of asking."""
        if (service := self._working) is None:
            raise ElementError("NotAllowed", "the Archiver is not in service; see its Status")
        outcome: Future[T] = Future()

        def run(now: float) -> None:
            try:
                outcome.set_result(job(service, now))
            except Exception as error:
                outcome.set_exception(error)

        service.subscriber.soon(run, time.time())
        try:
            with self.waiting():
                return outcome.result(_COMMAND_TIMEOUT)
        except TimeoutError:
            raise ElementError("OutcomeUnknown", "outcome unknown: many events are ahead") from None

    def _leave_service(self) -> None:
        with contextlib.suppress(ElementError):
            self._ask(lambda service, now: service.batches.flush(now))
        self._working = None

    # These run on the worker.

    def _display(self, service: Service, now: float, in_full: bool = False) -> None:
        found = service.statistics.values(in_full) | {
            "unreachedDevices": service.sources.unreached(),
            "filledEvents": service.backfill.filled,
            "waitingGaps": service.backfill.waiting,
        }
        try:
            disks = map(Space.of, filter(None, (service.spool.path.parent, service.writer.folder)))
            found["diskUsage"] = max(disk.percent_used for disk in disks)
        except OSError as error:
            service.shown["diskUsage"] = None
            self.signals["diskUsage"].invalidate(f"the disk cannot be measured: {error.strerror}")
        for name, value in found.items():
            if service.shown.get(name) != value:
                service.shown[name] = value
                self.publish(name, value)
        self.set_health("archive", service.health())

    def _blank(self, shown: dict[str, Any]) -> None:
        for name in shown:
            self.signals[name].invalidate("the Archiver is not in service")


def _status(track: Track) -> str:
    last = f", the last received at {to_text(track.latest[2])}" if track.latest else ""
    error = f"; {track.failure}" if track.failure and track.mode is not Mode.STOPPED else ""
    return f"{track.name}: {track.mode.value}, {track.events} events{last}{error}"
