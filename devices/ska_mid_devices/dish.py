"""A dish, which observes in one band at a time and knows nothing of subarrays."""

import functools
from contextlib import ExitStack

from ska_elements.devices import ElementMaster, device_name, list_setting, long_running, published
from ska_elements.model import (
    AdminMode,
    AlreadyDone,
    DataType,
    ElementError,
    HealthState,
    ObsState,
    Reading,
    State,
    Task,
)

_IN_USE = (ObsState.READY, ObsState.SCANNING, ObsState.PAUSED)


class DishMaster(ElementMaster):
    """Selects one receiver band at a time."""

    Bands = list_setting(device_name, "The band capabilities, band 1 first.")

    selectedBand = published(DataType.UINT16, "Selected band", "The band in use, or 0 for none.")

    def activate(self, stack: ExitStack) -> None:
        super().activate(stack)
        stack.callback(self.signals["selectedBand"].invalidate, "the master is not in service")
        self._band_states: dict[int, int | None] = dict.fromkeys(range(1, len(self.Bands) + 1))
        subscriber = stack.enter_context(self.subscriber())
        for number, name in enumerate(self.Bands, 1):
            subscriber.watch(f"{name}/obsState", functools.partial(self._on_band, number))

    def _known_band(self, band: int) -> int:
        if not 1 <= band <= len(self.Bands):
            raise ValueError(f"there is no band {band}; choose from 1 to {len(self.Bands)}")
        return band

    @long_running(allowed_in=State.ON, dtype_in=int, doc_in="Its number.", parse=_known_band)
    def SetBand(self, task: Task, band: int) -> None:
        """Observe in one band, and take the others out of service."""
        name = self.Bands[band - 1]
        mode = self.remote.admin_mode(name)
        if mode not in (AdminMode.ONLINE, AdminMode.OFFLINE):
            raise ElementError("NotAvailable", f"band {band} is {mode.name}")
        state = self.remote.read(name, "obsState") if mode is AdminMode.ONLINE else None
        if state in _IN_USE and state != ObsState.READY:
            if self.remote.read(name, "healthState") == HealthState.FAILED:
                raise ElementError("NotAvailable", f"band {band} has failed during a scan")
            raise AlreadyDone(f"band {band} is already selected")
        if causes := self._lack_of_receiver(name):
            raise ElementError("NotAvailable", f"band {band} has no receiver: {causes}")
        if state == ObsState.READY:  # Its receiver may have restarted, or been set by hand.
            configuration = self.remote.read(name, "currentConfiguration")
            self.remote.call(task, name, "Configure", configuration)
            return
        self._deselect(task)
        task.progress(50)
        self.remote.write(task, name, "adminMode", AdminMode.ONLINE)
        if self.remote.read(name, "obsState") == ObsState.FAULT:  # It was given up half ended.
            self.remote.call(task, name, "Reset")
        self.remote.call(task, name, "Configure", "{}")

    def switch(self, task: Task, goal: State) -> None:
        if goal is not State.ON:
            try:
                self._deselect(task)
            except ElementError as error:  # A shutdown matters more than the bands' records.
                self.log.warning("the band was not deselected: %s", error)
        super().switch(task, goal)

    def _lack_of_receiver(self, name: str) -> str:
        # Configure would find out too, but only after the band in use had been given up.
        causes = []
        for receiver in self.remote.device_property(name, "Children"):
            try:
                if (mode := self.remote.admin_mode(receiver)) is not AdminMode.ONLINE:
                    causes.append(f"{receiver} is {mode.name}")
                elif self.remote.read(receiver, "State") == State.UNKNOWN:
                    causes.append(f"{receiver} has lost its instrument")
                else:
                    return ""
            except ElementError:
                causes.append(f"{receiver} is out of reach")
        return ", ".join(causes)

    def _deselect(self, task: Task) -> None:
        for name in self.Bands:
            if self.remote.admin_mode(name) is AdminMode.ONLINE:
                # OFFLINE would wind it down too, but without waiting for the receiver.
                state = self.remote.read(name, "obsState")
                try:
                    if state == ObsState.READY:
                        self.remote.call(task, name, "EndObservation")
                    elif state in (ObsState.ABORTED, ObsState.FAULT):
                        self.remote.call(task, name, "Reset")
                except ElementError:
                    # A dead receiver must not keep the dish from other bands. OFFLINE keeps
                    # trying to mute it, and health is DEGRADED meanwhile.
                    if not self._lack_of_receiver(name):
                        raise
                self.remote.write(task, name, "adminMode", AdminMode.OFFLINE)

    def _on_band(self, number: int, reading: Reading) -> None:
        states = self._band_states
        states[number] = reading.value
        selected = next((band for band, state in states.items() if state in _IN_USE), 0)
        if selected or None not in states.values():
            self.publish("selectedBand", selected)
        else:
            self.signals["selectedBand"].invalidate("a band is out of reach")
