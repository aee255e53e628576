"""Starts and stops a device server through whoever runs it: `up`, Starter, or someone else."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import Any

import tango

from ska_elements.facility.control import Up
from ska_elements.facility.database import is_running, proxy
from ska_elements.facility.starter import starter_of
from ska_elements.model import ElementError
from ska_elements.runtime.database import explain

_STARTERS_LAG = 30.0
"""Seconds for which Starter may take a server that has stopped for one that runs."""


class Runner:
    """Somebody else runs the server, as systemd or Kubernetes does. It can only be told to end."""

    can_start = False

    def __init__(self, db: Any, server: str) -> None:
        self.server = server
        self._db = db

    def is_running(self) -> bool:
        return is_running(self._db, f"dserver/{self.server}")

    def is_new(self) -> bool:
        """Whether it has never run, as opposed to having been stopped."""
        try:
            return not self._db.get_device_info(f"dserver/{self.server}").pid
        except tango.DevFailed as error:
            if isinstance(error, tango.ConnectionFailed | tango.CommunicationFailed):
                raise
            return True

    def has_stopped(self) -> bool:
        return not self.is_running()

    def needs_restart(self) -> bool:
        """Whether it runs with another environment than the file asks for."""
        return False

    def start(self) -> None:
        """Ask for a start, without waiting for it."""
        raise NotImplementedError

    def stop(self) -> None:
        """Ask it to end, without waiting for that."""
        with contextlib.suppress(tango.DevFailed):
            proxy(self._db, f"dserver/{self.server}").command_inout("Kill")

    def forget(self) -> None:
        """Note that it has stopped for good."""


class StarterRunner(Runner):
    can_start = True

    def start(self) -> None:
        self._command("UpdateServersInfo")
        deadline = time.monotonic() + _STARTERS_LAG
        while not self.is_running():
            try:
                return self._command("DevStart", self.server)
            except ElementError as error:
                if "already running" not in str(error) or time.monotonic() > deadline:
                    raise
            time.sleep(0.5)
        return None

    def stop(self) -> None:
        # Through Starter, or it would take the end for a failure, and might start it again.
        self._command("DevStop" if self.is_running() else "HardKillServer", self.server)

    def _command(self, *words: str) -> None:
        name = starter_of(self._db, self.server) or "its Starter"
        try:
            proxy(self._db, name).command_inout(*words)
        except tango.DevFailed as error:
            if words[0] == "DevStop":  # It refuses until it has noticed that the server is up.
                super().stop()
            elif words[0] != "HardKillServer":
                raise ElementError("StarterFailed", f"{name}: {explain(error)}") from None


class UpRunner(Runner):
    can_start = True

    def __init__(
        self,
        db: Any,
        server: str,
        up: Up,
        known: Mapping[str, Any],
        variables: dict[str, str] | None,
    ) -> None:
        super().__init__(db, server)
        self._up, self._known, self._variables = up, known, variables

    def is_new(self) -> bool:
        return bool(self._known["state"] == "unknown")

    def has_stopped(self) -> bool:
        known = self._up.ask("look", servers={self.server: None})[self.server]
        return bool(known["state"] != "running")

    def needs_restart(self) -> bool:
        return bool(self._known["differs"])

    def start(self) -> None:
        self._up.ask("start", server=self.server, variables=self._variables)

    def stop(self) -> None:
        self._up.ask("stop", server=self.server)

    def forget(self) -> None:
        self._up.ask("forget", server=self.server)


def runners(
    db: Any,
    servers: Sequence[str],
    up: Up | None,
    variables: Mapping[str, dict[str, str]] | None = None,
    placed: Sequence[str] = (),
) -> dict[str, Runner]:
    """Find each server's runner, by its name in lower case.

    `variables` has the environment of those that `up` is to run, and `placed` names those that are
    about to be put under a Starter.
    """
    given = {server: (variables or {}).get(server) for server in servers}
    known = up.ask("look", servers=given) if up else {}
    found: dict[str, Runner] = {}
    for server in servers:
        if up and (known[server]["state"] != "unknown" or given[server] is not None):
            found[server.lower()] = UpRunner(db, server, up, known[server], given[server])
        elif server in placed or starter_of(db, server):
            found[server.lower()] = StarterRunner(db, server)
        else:
            found[server.lower()] = Runner(db, server)
    return found
