"""Which alarm of a group tripped first."""

from collections.abc import Callable
from typing import Any

from ska_elements.alarms.lifecycle import Status
from ska_elements.alarms.rules.rule import Rule


class FirstOut:
    """The earliest onset by the sources' clocks holds until none of its group is annunciated."""

    def __init__(self, saved: dict[str, Any], put: Callable[[str, str, Any], None]) -> None:
        self._first: dict[str, tuple[float, str]] = {
            group: (onset, tag) for group, (onset, tag) in saved.items()
        }
        self._members: dict[str, set[str]] = {}
        self._groups: dict[str, tuple[str, ...]] = {}
        self._put = put

    @property
    def tags(self) -> dict[str, str]:
        """The first-out of each group that has one."""
        return {group: tag for group, (_, tag) in self._first.items()}

    def of(self, rule: Rule) -> list[str]:
        """List the groups in which an alarm is first."""
        return [group for group in rule.group if self._first.get(group, (0, ""))[1] == rule.tag]

    def place(self, key: str, rule: Rule, status: Status) -> None:
        groups = rule.group if status.state.annunciated else ()
        old = self._groups.pop(key, ())
        if groups:
            self._groups[key] = groups
        for group in old:
            if group not in groups:
                self._members[group].remove(key)
                if not self._members[group]:
                    del self._members[group]
                    self._forget(group)
        for group in groups:
            self._members.setdefault(group, set()).add(key)
            if group not in self._first or status.onset < self._first[group][0]:
                self._first[group] = (status.onset, rule.tag)
                self._put("first", group, self._first[group])

    def prune(self) -> None:
        """Forget saved groups that have no annunciated alarm any more."""
        for group in self._first.keys() - self._members.keys():
            self._forget(group)

    def _forget(self, group: str) -> None:
        del self._first[group]
        self._put("first", group, None)
