"""The connection to one watched device, in a thread of its own so that none holds up another."""

import contextlib
import logging
import threading
import time
from enum import Enum, auto

import tango

from ska_elements.model import Reading
from ska_elements.runtime.database import explain
from ska_elements.runtime.server.startup import wait_for_own_server
from ska_elements.runtime.subscribe.channel import Channel
from ska_elements.runtime.subscribe.inbox import Inbox
from ska_elements.runtime.subscribe.liveness import PING_PERIOD
from ska_elements.runtime.subscribe.reception import Findings
from ska_elements.runtime.subscribe.session import Session
from ska_elements.runtime.worker import start_thread

_log = logging.getLogger(__name__)


class SourceState(Enum):
    """Where the connection to a watched device stands."""

    CONNECTING = auto()
    """The device has not answered yet. It is tried once a second."""
    CONNECTED = auto()
    RECONNECTING = auto()
    """It was lost, and is tried once a second. Events from before may yet arrive, late."""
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
    """

    def __init__(self, name: str, inbox: Inbox) -> None:
        self.name = name
        self.inbox = inbox
        self.channels: dict[object, Channel] = {}
        self.interface = Channel(name, "")
        """Its value is the name and label of each attribute."""
        self.state = SourceState.CONNECTING
        self._changing_state = threading.Lock()
        self.woken = threading.Event()
        self._session: Session | None = None
        self.thread = start_thread(f"source {name}", self._run)

    @property
    def stopped(self) -> bool:
        return self.state is SourceState.STOPPED

    @property
    def findings(self) -> Findings | None:
        """What is wrong with its events, while it is connected."""
        session = self._session
        return session.reception.findings if session else None

    def wake(self) -> None:
        self.woken.set()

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
        if not (session := self._session):
            return 0.0
        return min(max(session.lag(now) + queued, paused), now - session.began)

    def _go(self, state: SourceState) -> None:
        """Make a transition if the table has it. Another thread may have stopped the source."""
        with self._changing_state:
            if state in _NEXT[self.state]:
                self.state = state

    def _run(self) -> None:
        wait_for_own_server(lambda: self.stopped)
        while not self.stopped:
            started, session = time.monotonic(), None
            try:
                session = self._session = Session(self, self.state is SourceState.RECONNECTING)
                self._go(SourceState.CONNECTED)
                session.run()
            except tango.DevFailed as error:
                self._lose(session, explain(error))
            except ConnectionError as error:
                self._lose(session, str(error))
            except Exception as error:
                _log.exception("watching %s failed", self.name)
                self._lose(session, repr(error))
            finally:
                self._session = None
                if session:
                    session.close()
            while not self.stopped and (rest := started + PING_PERIOD - time.monotonic()) > 0:
                self.woken.wait(rest)
                self.woken.clear()

    def _lose(self, session: Session | None, why: str) -> None:
        if session:
            session.reception.close()
        self._go(SourceState.RECONNECTING)
        lost = Reading.invalid(f"{self.name}: {why}")
        for channel in list(self.channels.values()):
            self.inbox.put(channel, channel.take_if_news, lost)
