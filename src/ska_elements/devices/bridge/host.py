"""What the parts of a bridge need of their device."""

import logging
from contextlib import AbstractContextManager
from typing import Any, Protocol

from ska_elements.model import Health
from ska_elements.runtime.publish.dynamic import DynamicSignals
from ska_elements.runtime.worker import Worker


class Host(Protocol):
    """The members of ElementDevice that the parts use."""

    @property
    def log(self) -> logging.Logger: ...

    @property
    def signals(self) -> DynamicSignals: ...

    @property
    def worker(self) -> Worker: ...

    def get_name(self) -> str: ...

    def get_status(self) -> str: ...

    def publish(self, name: str, value: Any) -> None: ...

    def set_state(self, state: int, reason: str = "") -> None: ...

    def set_health(self, part: str, health: Health) -> None: ...

    def waiting(self) -> AbstractContextManager[object]: ...
