"""Which devices a subarray's or a capability's conditions are about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ska_elements.actions.condition import Condition
from ska_elements.actions.devices import Devices
from ska_elements.actions.fields import Fields
from ska_elements.actions.language import Action, is_pattern
from ska_elements.formula.compiler import Formula
from ska_elements.model import ElementError
from ska_elements.parsing.names import matcher


@dataclass(frozen=True, slots=True)
class Scope:
    """The fields' values, the host's own devices, and its lines of Actions.

    `obs/ap/*` means the host's own dishes, and never those of another subarray. But `obs/wx/*`
    may match weather stations that are nobody's resource. So a pattern that matches none of the
    host's devices stands for those in the database that no line of Actions could drive.
    """

    fields: Fields
    own: Sequence[str]
    actions: Sequence[Action]

    def devices_of(self, condition: Condition) -> list[str]:
        """The devices that a condition names, and the host's own that its patterns match."""
        each = (self._own(name) if is_pattern(name) else [name] for name in condition.devices)
        return list(dict.fromkeys(name for names in each for name in names))

    def is_driven(self, device: str, event: str | None = None) -> bool:
        """Whether a line, of one event or of any, would drive a device if the host had it."""
        return any(each.select([device]) for each in self.actions if event in (None, each.event))

    def bind(
        self, condition: Condition, devices: Devices, keep: Callable[[list[str]], list[str]]
    ) -> Formula | None:
        """Compile a condition. `keep` chooses among the host's own matches of a pattern."""

        def select(pattern: str) -> list[str]:
            if own := self._own(pattern):
                return keep(own)
            if not (found := devices.find(pattern)):
                raise ElementError("NotAvailable", f"no device matches {pattern}")
            return [name for name in found if not self.is_driven(name)]

        chosen = {name: select(name) for name in condition.devices if is_pattern(name)}
        return condition.bind(self.fields, chosen.__getitem__)

    def _own(self, pattern: str) -> list[str]:
        return list(filter(matcher([pattern]), self.own))
