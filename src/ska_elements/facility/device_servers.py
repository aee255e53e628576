"""The device servers that `up` runs, and what `apply` and `server` may ask about them."""

import os
import shutil
import sys
import sysconfig
from collections.abc import Callable, Mapping
from pathlib import Path

from ska_elements.facility.control import Message
from ska_elements.facility.description import ELEMENT_SERVER
from ska_elements.facility.supervisor import Server
from ska_elements.model import ElementError


class DeviceServers:
    """Use it on the supervisor's thread. `adopt` is told of each server that is to be run."""

    def __init__(
        self,
        environment: Mapping[str, str],
        logs: Path,
        listen: str | None,
        adopt: Callable[[Server], None],
    ) -> None:
        self._environment, self._logs, self._listen, self._adopt = environment, logs, listen, adopt
        self._servers: dict[str, Server] = {}

    def add(self, name: str, variables: Mapping[str, str]) -> Server:
        server = self._servers[name.lower()] = self._describe(name, variables)
        return server

    def answer(self, request: Message) -> Message:
        if (verb := request["verb"]) == "look":
            return {name: self._look(name, given) for name, given in request["servers"].items()}
        name, variables = request["server"], request.get("variables")
        server = self._servers.get(name.lower())
        if verb == "start" and not server:
            self._adopt(self.add(name, variables or {}))
        elif verb == "start" and server:
            if variables is not None:
                server.environment = self._describe(name, variables).environment
            server.resume()
        elif verb in ("stop", "forget") and server:
            server.ask_to_stop()
            if verb == "forget":
                self._servers.pop(name.lower()).is_forgotten = True
        return {}

    def _look(self, name: str, variables: Mapping[str, str] | None) -> Message:
        # This refuses a program that is missing, before anything has been changed.
        wanted = None if variables is None else self._describe(name, variables)
        if not (server := self._servers.get(name.lower())):
            return {"state": "unknown", "differs": False}
        differs = bool(wanted and wanted.environment != server.environment)
        return {"state": "running" if server.process else "stopped", "differs": differs}

    def _describe(self, name: str, variables: Mapping[str, str]) -> Server:
        executable, instance = name.split("/")
        # Our own environment comes first, since it need not have been activated.
        folders = [sysconfig.get_path("scripts"), os.path.dirname(sys.argv[0]), *os.get_exec_path()]
        program = shutil.which(executable, path=os.pathsep.join(filter(None, folders)))
        if not program:
            raise ElementError("NoProgram", f"cannot start {name}: no {executable} is on the PATH")
        environment = {**self._environment, **variables}
        if self._listen:
            environment["ORBendPoint"] = f"giop:tcp:{self._listen}:"
        elif executable != ELEMENT_SERVER:
            environment.setdefault("ORBendPoint", "giop:tcp:127.0.0.1:")
        log = self._logs / f"{executable}.{instance}.log"
        return Server(name, [program, instance], environment, log)
