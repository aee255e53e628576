"""What the observing commands of one device work with."""

from dataclasses import dataclass

from ska_elements.observing.equipment import Equipment, Host
from ska_elements.observing.requirements import Requirements
from ska_elements.observing.status import Status
from ska_elements.observing.store import Store
from ska_elements.observing.wind_down import WindDown


@dataclass(frozen=True, slots=True)
class Context:
    host: Host
    equipment: Equipment
    store: Store
    status: Status
    wind_down: WindDown
    requirements: Requirements
