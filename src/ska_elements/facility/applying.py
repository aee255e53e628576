"""Carries a difference out, in the order that leaves no watcher with a missing input.

What is new runs before anything names it, and what goes stops after nothing names it any more.
"""

import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import tango

from ska_elements.facility import limits
from ska_elements.facility.database import is_running, proxy
from ska_elements.facility.difference import Difference, ask_pending
from ska_elements.facility.registration import Plan, read_property
from ska_elements.facility.runners import Runner
from ska_elements.model import ElementError
from ska_elements.runtime.changing import LEASE, announce_changing, changing, end_changing
from ska_elements.runtime.database import explain
from ska_elements.runtime.subscribe.inputs import SEARCH_PERIOD

_SETTLING = 15.0
"""Seconds that a device gets to find its instrument. One that is switched off is no failure."""
_AGAIN = "`apply` the file again to finish"


class Application:
    """One run of `apply`. `patience` is the seconds for a server to start or stop."""

    def __init__(
        self,
        db: Any,
        difference: Difference,
        runners: Mapping[str, Runner],
        patience: float,
        say: Callable[[str], None],
    ) -> None:
        self._db, self._todo, self._runners = db, difference, runners
        self._patience, self._say = patience, say
        self._renew_at = 0.0

    def run(self, plan: Plan, write: Callable[[], None], prune: Callable[[], None]) -> None:
        """`write` adds to the database and changes it, and `prune` removes what is left over."""
        db, todo = self._db, self._todo
        if changing(db) is not None:
            text = f"another `apply` is at work; if that has died, wait {LEASE:g} s"
            raise ElementError("InUse", text)
        try:
            self._renew()
            write()
            for removal in plan.removals:
                key = removal.key
                if key and (key.name or todo.leaving.get(key.owner.lower()) in todo.restart):
                    removal.apply()
            self._configure()
            self._bring_in()
            self._change()
            self._take_out(plan)
            prune()
        finally:
            with contextlib.suppress(tango.DevFailed):
                end_changing(db)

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
        except BaseException:
            # Also on Ctrl-C. The next run would take them for servers that were stopped on purpose.
            for server in ours:
                with contextlib.suppress(ElementError):
                    self._runners[server].start()
            raise
        for server in (*todo.start, *restarted):
            if (runner := self._runners[server]).can_start:
                runner.start()
            else:
                verb = "restart" if server in restarted else "start"
                self._say(f"neither `up` nor Starter runs {runner.server}, so {verb} it now")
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
                limits.configure(proxy(db, name), wanted)

    def _change(self) -> None:
        db, todo = self._db, self._todo
        for name in todo.remake:
            self._command(f"dserver/{db.get_device_info(name).ds_full_name}", "DevRestart", name)
        for name in todo.init:
            self._command(name, "Init")
        self._settle([*todo.remake, *todo.init])
        for name in todo.reload:
            self._reload(name)
        for name in (*todo.init, *todo.reload):
            if pending := ask_pending(db, name).pending:
                text = f"{name} has not taken up {', '.join(pending)}; see its Status, and {_AGAIN}"
                raise ElementError("Failed", text)

    def _reload(self, name: str) -> None:
        try:
            self._command(name, "ReloadProperties")
        except ElementError as error:
            if error.reason != "NeedsInit":
                raise
            self._say(f"Init {name}, since it cannot take this change up as it runs")
            self._command(name, "Init")

    def _take_out(self, plan: Plan) -> None:
        todo = self._todo
        gone = {name: s for name, s in todo.leaving.items() if name not in todo.arriving}
        if gone:
            self._wait(lambda: False, SEARCH_PERIOD + 1)  # until the wildcards have let go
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
        """Something that differs after each start."""
        return str(self._db.import_device(f"dserver/{server}").ior)

    def _settle(self, devices: Iterable[str]) -> None:
        waiting = set(devices)

        def have_settled() -> bool:
            for name in sorted(waiting):
                with contextlib.suppress(tango.DevFailed):
                    if proxy(self._db, name).state().name not in ("INIT", "UNKNOWN"):
                        waiting.remove(name)
            return not waiting

        self._wait(have_settled, _SETTLING)
        if silent := [name for name in sorted(waiting) if not is_running(self._db, name)]:
            raise ElementError("NotStarted", f"{', '.join(silent)} did not start; {_AGAIN}")

    def _command(self, name: str, *words: str) -> None:
        self._renew()
        with self._asking(f"{words[0]} of {name}"):
            device = proxy(self._db, name)
            device.set_timeout_millis(round(1000 * self._patience))
            device.command_inout(*words)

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
            todo = self._todo
            announce_changing(self._db, sorted(todo.arriving.keys() ^ todo.leaving.keys()))
