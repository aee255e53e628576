"""What actions need of other devices. `runtime.subscribe.remote.Remote` provides it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from ska_elements.model import AdminMode, ElementError, Reading, Task

Jobs = Mapping[str, Callable[[], object]]
"""Work to do side by side, by the name of the device that it is for."""
Failures = dict[str, ElementError]
Labelled = tuple[Reading, tuple[str, ...]]
"""A reading, and the labels of its attribute if that is an enum."""

_MOST_NAMED = 5


class Devices(Protocol):
    """Other devices. Every method blocks, and raises ElementError for whatever fails."""

    @property
    def last_action(self) -> float:
        """When the latest call or write ended, by `time.monotonic`."""

    def find(self, pattern: str) -> list[str]:
        """Name the defined devices that match a pattern, running or not."""

    def attributes(self, device: str) -> list[str]: ...

    def read(self, device: str, attribute: str) -> Any: ...

    def readings(self, device: str, attributes: Sequence[str]) -> list[Labelled]:
        """Read attributes now. What cannot be read is INVALID, with the reason."""

    def admin_mode(self, device: str) -> AdminMode: ...

    def admin_modes(self, task: Task, devices: Iterable[str]) -> dict[str, AdminMode]: ...

    def memorized_admin_mode(self, device: str) -> AdminMode:
        """The mode of a device that does not answer."""

    def call(self, task: Task, device: str, name: str, words: Sequence[Any] = ()) -> None: ...

    def write(self, task: Task, device: str, name: str, words: Sequence[Any]) -> list[Any] | None:
        """Write an attribute, and give the words that would restore it, if it had a value."""

    def in_parallel(self, task: Task, jobs: Jobs, on_end: Callable[..., None] = ...) -> Failures:
        """Run jobs side by side, and call `on_end` as each ends."""


def failure(failures: Mapping[str, ElementError]) -> ElementError:
    """Make one error that names each device that failed."""
    unknown = any(error.reason == "OutcomeUnknown" for error in failures.values())
    # One wait that fails is the failure of every device that it reads.
    names: dict[ElementError, list[str]] = {}
    for name, error in failures.items():
        names.setdefault(error, []).append(name)
    text = "; ".join(f"{_listed(each)}: {error}" for error, each in names.items())
    return ElementError("OutcomeUnknown" if unknown else "Failed", text)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
