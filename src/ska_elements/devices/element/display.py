"""What every device shows of itself: its State, Status, health and version."""

import logging
import threading
from enum import IntEnum
from importlib.metadata import version
from typing import Any

import tango
from tango.server import Device

from ska_elements.model import (
    AdminMode,
    ControlMode,
    DataType,
    Health,
    HealthState,
    Quality,
    SimulationMode,
    State,
    TestMode,
)
from ska_elements.model.control import ControlModel
from ska_elements.model.health import worst
from ska_elements.runtime.logging.log import device_logger
from ska_elements.runtime.publish.declarations import command, published, query
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.server.lifecycle import ElementMeta
from ska_elements.runtime.subscribe.lag import Timeliness
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.text import escaped
from ska_elements.runtime.worker import Worker

VERSION = version("ska-elements")
MODES: dict[str, type[IntEnum]] = {
    "adminMode": AdminMode,
    "controlMode": ControlMode,
    "simulationMode": SimulationMode,
    "testMode": TestMode,
}
_HEALTH_LINES = 1000
_REASONS_LOGGED = 5
_HEALTH_LEVELS = {
    HealthState.OK: logging.INFO,
    HealthState.DEGRADED: logging.WARNING,
    HealthState.FAILED: logging.ERROR,
}


class ElementDisplay(Device, metaclass=ElementMeta):  # type: ignore[misc]  # PyTango ships no types
    """The part of ElementDevice that turns its model into attributes and events."""

    model: ControlModel
    signals: DynamicSignals
    worker: Worker

    healthState = published(HealthState, "Health", "How much of its function the device delivers.")
    healthInfo = published(
        DataType.STRING,
        "Health information",
        "Why health is not OK, and what is in MAINTENANCE or simulated.",
        shape=(_HEALTH_LINES,),
    )
    versionId = published(DataType.STRING, "Version", "The version of ska-elements.", expert=True)
    buildState = published(
        DataType.STRING, "Build state", "The software's name and version.", expert=True
    )
    droppedEvents = published(
        DataType.INT64,
        "Dropped events",
        "Events, sent or received, that a later value replaced because a queue was full.",
        unit="events",
        expert=True,
    )
    disconnectedClients = published(
        DataType.INT64,
        "Disconnected clients",
        "Clients that this device's server has disconnected for not taking their events.",
        unit="clients",
        expert=True,
    )
    inputLag = published(
        DataType.FLOAT64,
        "Input lag",
        "How far the device is behind the worst of those that it watches; 0 below a second.",
        unit="s",
        expert=True,
    )
    interfaceRevision = published(
        DataType.INT64,
        "Interface revision",
        "Rises whenever attributes are added, removed or changed.",
        expert=True,
    )

    def __init__(self, tango_class: Any, name: str) -> None:
        self.log = device_logger(name)
        self._state_lock = threading.RLock()
        self._dropped_inputs = 0
        self._timeliness: dict[Subscriber, Timeliness] = {}
        self._logged_health = HealthState.OK
        super().__init__(tango_class, name)

    def publish(self, name: str, value: Any, quality: Quality = Quality.VALID) -> None:
        """Give an attribute a value, with events if it is a new one. From any thread."""
        self.signals[name].set(value, Quality(quality))

    def set_state(self, state: int, reason: str = "") -> None:
        """Set the operating state, and what Status says of it. ALARM follows from qualities."""
        with self._state_lock:
            self.model.operating.go(State.ON if state == State.ALARM else State(state))
            self.model.reason = reason
            self._show()

    def set_status(self, status: str) -> None:
        """Set what Status says of the operating state."""
        self.set_state(self.model.operating.state, status)

    def set_health(self, part: str, health: Health) -> None:
        """Report on one part of the device. The worst part decides healthState."""
        with self._state_lock:
            self.model.parts[part] = health
            self._show()

    def subscriber(self) -> Subscriber:
        """Make a subscriber whose callbacks run on `worker`. Enter it on a stack."""
        return Subscriber(self.worker, self._count_dropped_input, self._take_timeliness)

    @command(dtype_out=(str,), doc_out="The class's name, then its buildState.")
    @query
    def GetVersionInfo(self) -> list[str]:
        return [f"{type(self).__name__}, {self.signals['buildState'].reading.value}"]

    # Tango calls these.

    def dev_state(self) -> Any:
        self.signals.follow_configuration()
        return self.get_state()

    def dev_status(self) -> str:
        self.signals.follow_configuration()
        return self.get_status()

    def get_state(self) -> Any:
        return tango.DevState(self.model.state(self.signals.any_alarming))

    def get_status(self) -> str:
        with self._state_lock:
            return escaped(self.model.status(self.signals.alarming()))

    def _read_signal(self, attribute: Any) -> None:
        self.signals.serve(attribute)

    def _show_version(self) -> None:
        self.publish("versionId", VERSION)
        self.publish("buildState", f"ska-elements, {VERSION}, Element LMC")

    def _count_dropped_input(self) -> None:
        self._dropped_inputs += 1
        if self._dropped_inputs % 1000 == 1:
            self._show()

    def _take_timeliness(self, subscriber: Subscriber, timeliness: Timeliness) -> None:
        with self._state_lock:
            self._timeliness[subscriber] = timeliness
            if timeliness == Timeliness():
                del self._timeliness[subscriber]
            self.set_health("timeliness", worst(t.health for t in self._timeliness.values()))

    def _show(self) -> None:
        with self._state_lock:
            model, signals = self.model, self.signals
            if signals.clashes:
                model.faults["attributes"] = "\n".join(signals.clashes[:10])
            else:
                model.faults.pop("attributes", None)
            for name in MODES:
                quality = model.admin_quality if name == "adminMode" else Quality.VALID
                self.publish(name, getattr(model, name).state, quality)
            self.publish("inputLag", max((t.lag for t in self._timeliness.values()), default=0))
            health = model.health()
            self._log_health(health)
            self.publish("healthInfo", health.reasons[:_HEALTH_LINES])
            self.publish("healthState", health.state)
            self.publish("Status", model.status(signals.alarming()))
            self.publish("State", model.state(signals.any_alarming))
            dropped = signals.outbox.dropped + self._dropped_inputs
            if dropped and dropped != signals["droppedEvents"].reading.value:
                self.log.warning("a full queue has cost %d events so far", dropped)
            self.publish("droppedEvents", dropped)

    def _log_health(self, health: Health) -> None:
        # UNKNOWN is passed through at every start, and a fault has had its own line.
        if health.state not in (self._logged_health, HealthState.UNKNOWN) and not self.model.faults:
            self._logged_health = health.state
            reasons = () if health.state is HealthState.OK else health.reasons[:_REASONS_LOGGED]
            text = ": ".join(filter(None, [health.state.name, "; ".join(reasons)]))
            self.log.log(_HEALTH_LEVELS[health.state], "healthState is %s", text)
