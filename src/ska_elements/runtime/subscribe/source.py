"""The connection to one watched device, made again whenever it is lost."""

import contextlib
import logging
import math
import threading
import time
from enum import Enum, auto

import tango

from ska_elements.model import Reading
from ska_elements.parsing.names import facility_of
from ska_elements.runtime.database import NOT_RUNNING, explain
from ska_elements.runtime.server.startup import wait_for_own_server
from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.inbox import Inbox
from ska_elements.runtime.subscribe.liveness import PING_PERIOD, Contact
from ska_elements.runtime.subscribe.reception import Findings
from ska_elements.runtime.subscribe.runners import wait_for
from ska_elements.runtime.subscribe.server_watch import Address, ServerWatch, locate
from ska_elements.runtime.subscribe.session import Session

_log = logging.getLogger(__name__)


class SourceState(Enum):
    """Where the connection to a watched device stands."""

    CONNECTING = auto()
    """The device has not answered yet."""
    CONNECTED = auto()
    RECONNECTING = auto()
    """It was lost. Events from before may yet arrive, late."""
    STOPPED = auto()


_NEXT = {
    SourceState.CONNECTING: (SourceState.CONNECTED, SourceState.STOPPED),
    SourceState.CONNECTED: (SourceState.RECONNECTING, SourceState.STOPPED),
    SourceState.RECONNECTING: (SourceState.CONNECTED, SourceState.STOPPED),
    SourceState.STOPPED: (),
}


class Source:
    """Connects to a device again and again, and turns its channels INVALID in between.

    Each connection is a `Session`. The channels outlast those, and keep the latest readings.
    A source has no thread. Its `ServerWatch` has it take one `step` at a time, which may block.
    """

    def __init__(self, name: str, inbox: Inbox) -> None:
        self.name = name
        self.inbox = inbox
        self.channels: dict[object, Channel] = {}
        self.interface = Channel(name, "")
        """Its value is the name and label of each attribute."""
        self.state = SourceState.CONNECTING
        self._changing_state = threading.Lock()
        self._session: Session | None = None
        self._changing_session = threading.Lock()
        self.due = math.inf
        """When it wants its next step. This and the next three are monotonic times."""
        self.tried_at = 0.0
        self.lost_at = math.inf
        self.rests_until = 0.0
        """Before this it needs no tick while its server is quiet, and has no lag of its own."""
        self.is_busy = False
        """Whether a step is queued or under way."""
        self._queued_at = math.inf
        self.ended = threading.Event()
        self._scheduling = threading.Lock()
        self._wants_step = self._has_news = self._is_located = False
        self._wants_attempt, self._only_if_moved = True, False
        self._loss: Reading | None = None
        self._told: set[Channel] = set()
        """The channels that have been given `_loss`."""
        self.server = ServerWatch.join(Address(facility_of(name)), self)

    @property
    def stopped(self) -> bool:
        return self.state is SourceState.STOPPED

    @property
    def is_connected(self) -> bool:
        return self.state is SourceState.CONNECTED

    @property
    def is_lost(self) -> bool:
        """Whether its last attempt or session has failed."""
        return self._loss is not None

    @property
    def findings(self) -> Findings | None:
        """What is wrong with its events, while it is connected."""
        session = self._session
        return session.reception.findings if session and not self._loss else None

    def wake(self) -> None:
        """Ask for a step in which the channels are looked at. From any thread."""
        self._has_news = True
        self._schedule()

    def retry(self, only_if_moved: bool = False) -> None:
        """Try to connect, or only ask the database whether it is now in another server."""
        self._only_if_moved, self._wants_attempt = only_if_moved, True
        self._schedule()

    def tick(self, now: float, are_events_held: bool) -> None:
        """Learn that the server has answered a ping."""
        if not (session := self._session):
            return
        if session.note_ping(now, are_events_held):
            self._schedule()
        elif self.rests_until <= now:  # The roll call has put its probe off.
            with self._scheduling:
                if not self.is_busy:
                    self.rests_until = session.rests_until

    def lose_contact(self, contact: Contact) -> None:
        """Turn INVALID at once, though a step may still be waiting for the server."""
        if (session := self._session) and session.contact is contact:
            self._lose(session, contact.failure)
            self._schedule()

    def stop(self) -> None:
        self._go(SourceState.STOPPED)
        self.wake()

    def refresh(self, channel: Channel) -> None:
        """Read an attribute's configuration again, if the device answers."""
        if session := self._session:
            with contextlib.suppress(tango.DevFailed):
                channel.info = session.proxy.get_attribute_config(channel.name)
                channel.polled = channel.polled or session.proxy.is_attribute_polled(channel.name)

    def is_behind(self, moment: float) -> bool:
        """Whether events from before a monotonic time may still be on their way."""
        if self.inbox.is_sorting:
            return True
        session = self._session
        return session is not None and session.reception.transit.is_behind(moment, time.monotonic())

    def lag(self, now: float, queued: float, paused: float) -> float:
        """Add the wait on the way to that in the inbox. A source that is lost is not late."""
        if not (session := self._session) or self._loss:
            return 0.0
        lag = max(session.lag(now), now - self._queued_at - PING_PERIOD)
        return min(max(lag + queued, paused), now - session.began)

    def step(self) -> None:
        """Do what is due. Only its `ServerWatch` calls this."""
        self._wants_step, self._queued_at, due = False, math.inf, math.inf
        try:
            due = self._step()
        finally:
            with self._scheduling:
                is_due = self._wants_step or due <= time.monotonic()
                self.is_busy = again = is_due and not self.ended.is_set()
                self.due = math.inf if is_due else due
                if not is_due:
                    self.rests_until = self._session.rests_until if self._session else math.inf
            if again:
                self._submit()
            else:
                self.server.wake_by(due)

    def _schedule(self) -> None:
        with self._scheduling:
            self._wants_step, self.rests_until = True, 0.0
            if self.is_busy or self.ended.is_set():
                return
            self.is_busy, self.due = True, math.inf
        self._submit()

    def _submit(self) -> None:
        self._queued_at = time.monotonic()
        self.server.submit(self)

    def _go(self, state: SourceState) -> None:
        """Make a transition if the table has it. Another thread may have stopped the source."""
        with self._changing_state:
            if state in _NEXT[self.state]:
                self.state = state

    def _step(self) -> float:
        has_news, self._has_news = self._has_news, False
        try:
            if self.stopped:
                self._end_session()
                self.server.leave(self)
                self.ended.set()
            elif session := self._session:
                if session.contact.failure:
                    raise ConnectionError(session.contact.failure)
                return session.step(has_news)
            elif self._wants_attempt:
                return self._attempt()
            else:
                self._tell_loss()
            return math.inf
        except tango.DevFailed as error:
            why = explain(error)
        except ConnectionError as error:
            why = str(error)
        except Exception as error:
            _log.exception("watching %s failed", self.name)
            why = repr(error)
        session = self._session
        self._lose(session, (session and session.contact.failure) or why)
        self._end_session()
        return math.inf

    def _attempt(self) -> float:
        self._wants_attempt, self.tried_at = False, time.monotonic()
        only_if_moved, self._only_if_moved = self._only_if_moved, False
        wait_for_own_server(lambda: self.stopped)
        if self.stopped:
            return 0.0
        is_located, self._is_located = self._is_located, False
        address, may_run = (
            (self.server.address, True) if is_located else wait_for(locate, self.name)
        )
        if address != self.server.address:
            before, self.server = self.server, ServerWatch.join(address, self)
            before.leave(self)
            if self.is_lost:
                before.retry_all()
            self._wants_attempt = self._is_located = True
            return 0.0  # It goes on with that server's threads.
        if not may_run:
            raise ConnectionError(NOT_RUNNING)
        if only_if_moved:
            self._tell_loss()
            return math.inf
        session = Session(self, self.server, self.state is SourceState.RECONNECTING)
        self._wants_attempt, self._loss, self.lost_at = False, None, math.inf
        self._go(SourceState.CONNECTED)
        self._session = session
        session.begin()
        return 0.0

    def _end_session(self) -> None:
        with self._changing_session:
            session, self._session = self._session, None
        if session:
            session.close()

    def _lose(self, session: Session | None, why: str) -> None:
        with self._changing_session:
            if session is not self._session:
                return  # The ping's news has been overtaken by a step's.
            if session:
                session.reception.close()
            self._go(SourceState.RECONNECTING)
            self.lost_at = min(self.lost_at, time.monotonic())
            self._loss, self._told = Reading.invalid(f"{self.name}: {why}"), set()
            self._tell_loss()

    def _tell_loss(self) -> None:
        for channel in list(self.channels.values()):
            if self._loss and channel not in self._told:
                self._told.add(channel)
                self.inbox.put(channel, channel.take_if_news, self._loss)
