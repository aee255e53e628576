"""A subarray of the central signal processor."""

from contextlib import ExitStack
from typing import Any, ClassVar

from ska_elements.devices import Subarray, published
from ska_elements.model import DataType, Task

BANDS = {1: (350, 1050), 2: (950, 1760), 3: (1650, 3050), 4: (2800, 5180), 5: (4600, 15400)}
"""Each band's edges in MHz."""


class CspSubarray(Subarray):
    """Keeps the band and the scan that its data belong to. Its properties do the rest."""

    configure_fields: ClassVar = {
        "frequencyBand": {"enum": list(BANDS), "default": 1},
        "centreFrequency": {"type": "number", "description": "In MHz. Unset, the band's middle."},
    }

    frequencyBand = published(DataType.UINT16, "Band", "The band that is configured, or 0.")
    centreFrequency = published(
        DataType.FLOAT64, "Centre frequency", "What it is tuned to, or 0.", unit="MHz"
    )
    scanID = published(DataType.STRING, "Scan", "The id of the scan under way; empty if none.")

    def start(self, stack: ExitStack) -> None:
        super().start(stack)
        self._tune(0, 0)

    def configure(self, task: Task, configuration: dict[str, Any]) -> None:
        band = int(configuration.get("frequencyBand", 1))
        low, high = BANDS[band]
        centre = configuration.get("centreFrequency", (low + high) / 2)
        if not low <= centre <= high:
            raise ValueError(f"centreFrequency: {centre} is outside band {band}, {low} to {high}")
        self._tune(band, centre)

    def scan(self, task: Task, arguments: dict[str, Any]) -> None:
        self.publish("scanID", str(arguments.get("id", task.id)))

    def end_scan(self, task: Task) -> None:
        self.publish("scanID", "")

    abort = end_scan

    def end_observation(self, task: Task) -> None:
        self._tune(0, 0)

    def _tune(self, band: int, centre: float) -> None:
        self.publish("frequencyBand", band)
        self.publish("centreFrequency", centre)
        self.publish("scanID", "")
