"""What every device shows of itself: its modes, State, Status and health."""

import logging
import threading
from enum import IntEnum

from ska_elements.model import (
    AdminMode,
    ControlMode,
    Health,
    HealthState,
    Quality,
    SimulationMode,
    State,
    TestMode,
)
from ska_elements.model.control import ControlModel
from ska_elements.model.health import worst
from ska_elements.parsing.text import unescaped
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.subscribe.lag import Timeliness
from ska_elements.runtime.subscribe.subscriber import Subscriber

MODES: dict[str, type[IntEnum]] = {
    "adminMode": AdminMode,
    "controlMode": ControlMode,
    "simulationMode": SimulationMode,
    "testMode": TestMode,
}
HEALTH_LINES = 1000
_REASONS_LOGGED = 5
_HEALTH_LEVELS = {
    HealthState.OK: logging.INFO,
    HealthState.DEGRADED: logging.WARNING,
    HealthState.FAILED: logging.ERROR,
}


class Display:
    """Turns a device's control model into attributes and events. It outlasts Init."""

    model: ControlModel
    signals: DynamicSignals

    def __init__(self, log: logging.Logger) -> None:
        self.lock = threading.RLock()
        """Held while the model is changed or shown, so that events follow the order of changes."""
        self._log = log
        self._dropped_inputs = 0
        self._timeliness: dict[Subscriber, Timeliness] = {}
        self._logged_health = HealthState.OK

    def count_dropped_input(self) -> None:
        """Count an event that one of the device's subscribers had no room for."""
        self._dropped_inputs += 1
        if self._dropped_inputs % 1000 == 1:
            self.show()

    def take_timeliness(self, subscriber: Subscriber, timeliness: Timeliness) -> None:
        """Note how far one of the device's subscribers is behind."""
        with self.lock:
            self._timeliness[subscriber] = timeliness
            if timeliness == Timeliness():
                del self._timeliness[subscriber]
            self.model.parts["timeliness"] = worst(t.health for t in self._timeliness.values())
            self.show()

    def show(self) -> None:
        """Publish whatever has changed."""
        with self.lock:
            model, signals = self.model, self.signals
            if signals.clashes:
                model.faults["attributes"] = "\n".join(signals.clashes[:10])
            else:
                model.faults.pop("attributes", None)
            for name in MODES:
                quality = model.admin_quality if name == "adminMode" else Quality.VALID
                signals[name].set(getattr(model, name).state, quality)
            signals["inputLag"].set(max((t.lag for t in self._timeliness.values()), default=0))
            health = model.health()
            self._log_health(health)
            signals["healthInfo"].set(health.reasons[:HEALTH_LINES])
            signals["healthState"].set(health.state)
            self.show_status()
            self.show_state()
            dropped = signals.outbox.dropped + self._dropped_inputs
            if dropped and dropped != signals["droppedEvents"].reading.value:
                self._log.warning("a full queue has cost %d events so far", dropped)
            signals["droppedEvents"].set(dropped)

    def show_state(self) -> State:
        """Publish State, and give it."""
        with self.lock:
            state = self.model.state(self.signals.any_alarming)
            self.signals["State"].set(state)
        return state

    def show_status(self) -> str:
        """Publish Status, and give it."""
        with self.lock:
            status = self.model.status(self.signals.alarming())
            self.signals["Status"].set(status)
        return status

    def _log_health(self, health: Health) -> None:
        # UNKNOWN is passed through at every start, and a fault has had its own line.
        if health.state not in (self._logged_health, HealthState.UNKNOWN) and not self.model.faults:
            self._logged_health = health.state
            reasons = () if health.state is HealthState.OK else health.reasons[:_REASONS_LOGGED]
            text = ": ".join(filter(None, [health.state.name, "; ".join(reasons)]))
            self._log.log(_HEALTH_LEVELS[health.state], "healthState is %s", unescaped(text))
