"""Carries a difference out, in the order that leaves no watcher with a missing input.

What is new runs before anything names it, and what goes stops after nothing names it any more.
"""

import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import tango

from ska_elements.facility import limits
from ska_elements.facility.database import is_running, proxy
from ska_elements.facility.difference import Difference, ask_pending, is_in_fault
from ska_elements.facility.registration import Plan, read_property
from ska_elements.facility.runners import Runner
from ska_elements.facility.unfinished import START, incarnation, note_unfinished
from ska_elements.model import ElementError, HealthState
from ska_elements.parsing.text import unescaped
from ska_elements.runtime.changing import (
    LEASE,
    NEW_ATTRIBUTES,
    announce_changing,
    changing,
    end_changing,
)
from ska_elements.runtime.database import explain
from ska_elements.runtime.parallel import fan_out
from ska_elements.runtime.subscribe.device_search import SEARCH_PERIOD

_SETTLING = 15.0
"""Seconds that a device gets to find an instrument that it has failed to reach. One that is
switched off is no failure."""
_AGAIN = "`apply` the file again to finish"


class Application:
    """One run of `apply`. `patience` is the seconds for a server or a device to start or stop.

    With `force` it goes on past a device in FAULT, and drops a link before the new one works.
    """

    def __init__(
        self,
        db: Any,
        difference: Difference,
        runners: Mapping[str, Runner],
        patience: float,
        say: Callable[[str], None],
        force: bool = False,
    ) -> None:
        self._db, self._todo, self._runners = db, difference, runners
        self._patience, self._say, self._force = patience, say, force
        self._changing: set[str] = set()
        """What wildcards are to leave out now."""
        self.faults: list[str] = []
        """The devices in FAULT that it has gone past."""
        self._renew_at = 0.0

    def run(self, plan: Plan, write: Callable[[], None], prune: Callable[[], None]) -> None:
        """`write` adds to the database and changes it, and `prune` removes what is left over."""
        db, todo = self._db, self._todo
        if changing(db) is not None:
            text = f"another `apply` is at work; if that has died, wait {LEASE:g} s"
            raise ElementError("InUse", text)
        try:
            # These stop, or are not yet there, while their servers start.
            early = {*todo.restart, *(s for n, s in todo.leaving.items() if n in todo.arriving)}
            going = {name for name, server in todo.leaving.items() if server in early}
            self._leave_out(
                going.symmetric_difference(todo.arriving),
                is_going=bool(going - todo.arriving.keys()),
            )
            starts = {*todo.arriving, *todo.bystanders, *todo.remake, *todo.init, *todo.faulty}
            due = {name: [*keys] for name, keys in todo.due.items()}
            for name in starts:
                due.setdefault(name, []).append(START)
            note_unfinished(db, due)
            write()
            for removal in plan.removals:
                key = removal.key
                if key and (key.name or todo.leaving.get(key.owner.lower()) in todo.restart):
                    removal.apply()
            self._configure()
            self._bring_in()
            self._change(starts)
            self._take_out(plan)
            prune()
            note_unfinished(db, dict.fromkeys((*due, *todo.leaving), ()))
        finally:
            with contextlib.suppress(tango.DevFailed):
                end_changing(db)
                if self._changing:
                    self._refresh_wildcards()

    def _bring_in(self) -> None:
        todo = self._todo
        # A device must leave its old server before it starts in the new one.
        left = {server for name, server in todo.leaving.items() if name in todo.arriving}
        restarted = {s: self._incarnation(s) for s in todo.restart}
        ours = [s for s in restarted if self._runners[s].can_start]
        try:
            self._stop([s for s in todo.stop if s in left] + ours)
            for server in sorted(
                todo.update.keys() & {*left, *todo.arriving.values()}, key=lambda s: s not in left
            ):
                self._command(todo.update[server], "UpdateServer")
            for server in (*todo.start, *restarted):
                if (runner := self._runners[server]).can_start:
                    runner.start()
                else:
                    verb = "restart" if server in restarted else "start"
                    self._say(f"neither `up` nor Starter runs {runner.server}, so {verb} it now")
        except BaseException:
            # Also on Ctrl-C. The next run would take them for servers that were stopped on purpose.
            for server in ours:
                with contextlib.suppress(ElementError):
                    self._runners[server].start()
            raise
        for server in (*todo.start, *restarted):

            def is_up(server: str = server) -> bool:
                is_another = self._incarnation(server) != restarted.get(server)
                return is_another and self._runners[server].is_running()

            if not self._wait(is_up, self._patience):
                name = self._runners[server].server
                text = (
                    f"{name} has not started within {self._patience:g} s; see to it, and {_AGAIN}"
                )
                raise ElementError("NotStarted", text)
        self._settle([*todo.arriving, *todo.bystanders])

    def _configure(self) -> None:
        """Before whatever may fail, since the next run sees no difference from the database."""
        db = self._db
        for name, keys in self._todo.configure.items():
            wanted: dict[str, list[tuple[str, list[str]]]] = {}
            for key in keys:
                wanted.setdefault(key.attribute, []).append((key.name, read_property(db, key)))
            with self._asking(name):
                before = db.get_device_attribute_property(name, list(wanted))
                limits.configure(proxy(db, name), wanted)
                # Tango also stores what the instrument or the MIB gave, which would pin that.
                for each, now in db.get_device_attribute_property(name, list(wanted)).items():
                    if extra := sorted(now.keys() - before[each].keys()):
                        db.delete_device_attribute_property(name, {each: extra})

    def _change(self, starts: Collection[str]) -> None:
        db, todo = self._db, self._todo
        for name in (*todo.remake, *todo.init):
            if name in todo.remake:
                server = db.get_device_info(name).ds_full_name
                self._command(f"dserver/{server}", "DevRestart", name)
            else:
                self._command(name, "Init")
            note_unfinished(db, {name: [START]})
        self._settle([*todo.remake, *todo.init])
        self._refuse_faults(starts)
        if arrived := self._changing & todo.arriving.keys():
            self._leave_out(self._changing - arrived)
        # An attribute is there before a formula names it, and goes after none does.
        self._change_bridges([name for name, lost in todo.bridges.items() if not lost])
        for name in todo.reload:
            if name not in todo.bridges:
                self._reload(name)
        self._change_bridges([name for name, lost in todo.bridges.items() if lost])
        for name in (*todo.init, *todo.reload):
            if pending := ask_pending(db, name).pending:
                text = f"{name} has not taken up {', '.join(pending)}; see its Status, and {_AGAIN}"
                raise ElementError("Failed", text)

    def _change_bridges(self, names: list[str]) -> None:
        if not names:
            return
        others = set(self._changing)
        lost = [f"{name}/{each}".lower() for name in names for each in self._todo.bridges[name]]
        self._leave_out({*others, *lost, *(f"{n}/{NEW_ATTRIBUTES}" for n in names)}, bool(lost))
        sound = [name for name in names if not is_in_fault(self._db, name)]
        for name in names:
            self._reload(name)
        self._settle(names)
        self._refuse_faults(sound)
        self._leave_out(others)

    def _reload(self, name: str) -> None:
        try:
            self._command(name, "ReloadProperties")
        except ElementError as error:
            if error.reason == "NewLinkFailed" and not self._force:
                raise ElementError(
                    error.reason, f"{error}, with --force to drop the old link first"
                ) from None
            if error.reason not in ("NeedsInit", "NewLinkFailed"):
                raise
            self._say(f"Init {name}, since it cannot take this change up as it runs")
            self._command(name, "Init")

    def _refuse_faults(self, names: Collection[str]) -> None:
        found = [name for name in sorted(names) if is_in_fault(self._db, name)]
        note_unfinished(self._db, {name: [START] * (name in found) for name in names})
        self.faults += found
        if found and not self._force:
            with self._asking(found[0]):
                status = " ".join(unescaped(proxy(self._db, found[0]).status()).splitlines())
            text = f"in FAULT: {', '.join(found)}. {status}\nMend that, and {_AGAIN}"
            raise ElementError("Fault", text)

    def _leave_out(self, names: set[str], is_going: bool = False) -> None:
        """Tell the wildcards what to leave out from now on."""
        is_new, self._changing, self._renew_at = names != self._changing, names, 0.0
        self._renew()
        if is_new:
            self._refresh_wildcards()
        if is_going:
            # Those of other facility files are not asked, and look for themselves.
            self._wait(lambda: False, SEARCH_PERIOD + 1)

    def _refresh_wildcards(self) -> None:
        def refresh(name: str) -> None:
            # A server that is not well must not stand in the way of the change that mends it.
            with contextlib.suppress(tango.DevFailed):
                device = proxy(self._db, name)
                device.set_timeout_millis(round(1000 * LEASE / 2))
                device.command_inout("RefreshWildcards")

        jobs = {name: partial(refresh, name) for name in self._todo.keepers}
        for each in fan_out("wildcards", jobs).values():
            each.result()

    def _take_out(self, plan: Plan) -> None:
        todo = self._todo
        gone = {name: s for name, s in todo.leaving.items() if name not in todo.arriving}
        if gone.keys() - self._changing:
            self._leave_out(set(gone), is_going=True)
        self._stop(todo.stop)
        for server in todo.stop:
            self._runners[server].forget()
        for server in todo.update.keys() & {*gone.values()}:
            for removal in plan.removals:
                if removal.key and gone.get(removal.key.owner.lower()) == server:
                    removal.apply()
            self._command(todo.update[server], "UpdateServer")

    def _stop(self, servers: Collection[str]) -> None:
        runners = [self._runners[server] for server in servers]
        for runner in runners:
            runner.stop()
        for runner in runners:
            if not self._wait(runner.has_stopped, self._patience):
                text = f"{runner.server} has not stopped; see to it, and {_AGAIN}"
                raise ElementError("NotStopped", text)

    def _incarnation(self, server: str) -> str:
        return incarnation(self._db, f"dserver/{server}")

    def _settle(self, devices: Iterable[str]) -> None:
        waiting, give_up_at = set(devices), time.monotonic() + _SETTLING

        def is_awaited(name: str) -> bool:
            with contextlib.suppress(tango.DevFailed):
                state, health = proxy(self._db, name).read_attributes(["State", "healthState"])
                if state.value not in (tango.DevState.INIT, tango.DevState.UNKNOWN):
                    waiting.remove(name)
                    return False
                # A bridge has met no obstacle yet, and is only slow.
                if state.value == tango.DevState.INIT and health.value == HealthState.UNKNOWN:
                    return True
            return time.monotonic() < give_up_at

        self._wait(
            lambda: not sum(map(is_awaited, sorted(waiting))), max(self._patience, _SETTLING)
        )
        if silent := [name for name in sorted(waiting) if not is_running(self._db, name)]:
            raise ElementError("NotStarted", f"{', '.join(silent)} did not start; {_AGAIN}")

    def _command(self, name: str, *words: str) -> None:
        with self._asking(f"{words[0]} of {name}"):
            device = proxy(self._db, name)
            device.set_timeout_millis(round(1000 * self._patience))
            answer = fan_out(words[0], {name: partial(device.command_inout, *words)})[name]
            while not concurrent.futures.wait([answer], 1).done:
                self._renew()
            answer.result()

    @contextlib.contextmanager
    def _asking(self, subject: str) -> Iterator[None]:
        try:
            yield
        except tango.DevFailed as error:
            text = f"{subject}: {explain(error)}; {_AGAIN}"
            raise ElementError(error.args[0].reason, text) from None

    def _wait(self, is_done: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not is_done():
            if time.monotonic() > deadline:
                return False
            self._renew()
            time.sleep(0.25)
        return True

    def _renew(self) -> None:
        if time.monotonic() >= self._renew_at:
            self._renew_at = time.monotonic() + LEASE / 6
            announce_changing(self._db, sorted(self._changing))
