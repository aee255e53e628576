"""A master's On, Standby and Off: the children, stage by stage."""

import functools
from collections.abc import Iterable, Sequence

from ska_elements.actions.devices import failure
from ska_elements.devices.element.device import ElementDevice
from ska_elements.model import AdminMode, ElementError, Task
from ska_elements.parsing.names import device_name, matcher
from ska_elements.runtime.subscribe.children import memorized_admin_mode
from ska_elements.runtime.subscribe.remote import Remote


def parse_stage(text: str) -> tuple[str, ...]:
    """Read one line of PowerOrder: names or patterns, apart by spaces or commas."""
    words = text.lower().replace(",", " ").split()
    return tuple(word if "*" in word or "?" in word else device_name(word) for word in words)


def stages(children: Iterable[str], order: Iterable[Sequence[str]]) -> list[list[str]]:
    """Group children in the order for On. The first line that matches counts; others go last."""
    rest, groups = list(children), []
    for patterns in order:
        matches = matcher(patterns)
        groups.append([name for name in rest if matches(name)])
        rest = [name for name in rest if not matches(name)]
    return [group for group in (*groups, rest) if group]


class Power:
    """Sends a command to children, and keeps the master's progress attributes."""

    def __init__(self, master: ElementDevice, remote: Remote) -> None:
        self._master = master
        self._remote = remote
        self.lacking: set[tuple[str, str]] = set()
        """Each child and command of which it is known that the child has no such command."""
        self.reset()

    def reset(self) -> None:
        """Show that nothing is done yet."""
        self._show(0, [], [])

    def online(self, task: Task, children: Sequence[str]) -> list[str]:
        """Ask which children are ONLINE: one that an engineer has just taken must be left alone."""
        modes = self._remote.admin_modes(task, children)
        modes |= {child: memorized_admin_mode(child) for child in children if child not in modes}
        return [child for child in children if modes[child] is AdminMode.ONLINE]

    def switch(self, task: Task, groups: list[list[str]], past_failures: bool) -> None:
        """Carry out the task's command. An ElementError names the children that did not."""
        total = sum(map(len, groups))
        done: list[str] = []
        failures: dict[str, ElementError] = {}

        def note(child: str, error: ElementError | None) -> None:
            if error:
                failures[child] = error
            else:
                done.append(child)
            task.progress(percent := 100 * len(done) // total)
            self._show(percent, done, [f"{name}: {why}" for name, why in failures.items()])

        for group in groups:
            if past_failures or not failures:
                jobs = {child: functools.partial(self._command, task, child) for child in group}
                self._remote.in_parallel(task, jobs, note)
        if failures:
            left = [c for group in groups for c in group if c not in failures and c not in done]
            tail = f". Not attempted: {', '.join(left)}" if left else ""
            error = failure(failures)
            raise ElementError(error.reason, f"{task.name} failed for {error}{tail}")
        self._show(100, done, [])

    def _command(self, task: Task, child: str) -> None:
        self.lacking.discard((child, task.name))
        try:
            self._remote.call(task, child, task.name)
        except ElementError as error:
            if error.reason != "API_CommandNotFound":
                raise
            self.lacking.add((child, task.name))

    def _show(self, percent: int, done: list[str], failed: list[str]) -> None:
        self._master.publish("powerFailed", failed)
        self._master.publish("powerDone", done)
        self._master.publish("powerDoneCount", len(done))
        self._master.publish("powerProgress", percent)
