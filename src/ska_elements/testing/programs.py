"""`ska-elements up` and `ska-elements sim`, run for the length of a test."""

import contextlib
import enum
import os
import signal
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tango
import yaml

from ska_elements.facility.supervisor import GRACE, Server
from ska_elements.runtime.server.classes import GROUP
from ska_elements.testing.ports import free_port
from ska_elements.testing.waiting import wait_until

_HOST = "127.0.0.1"
_LOG_TAIL = 4000


class Simulator:
    """A simulated instrument in a process of its own, which has started when this returns.

    It listens at `host` and `port`. A `delayline` connects there instead, as its bridge listens.
    """

    def __init__(self, folder: Path, protocol: str, options: Sequence[object] = ()) -> None:
        self.host, self.port = _HOST, free_port()
        arguments = ["sim", protocol, "--host", self.host, "--port", self.port, *options]
        ready = "simulator connecting" if protocol == "delayline" else " listening on "
        self._program = _program(arguments, folder / "sim.log", ready)
        self.start()

    def start(self) -> None:
        """Start it again on the same port, with its settings as they were at first."""
        _start(self._program)

    def stop(self) -> None:
        """Kill it, as a power cut would."""
        self._program.reap()


class RunningFacility:
    """A facility on an embedded database of its own, which is up when this returns.

    `description` is the path of a facility file, its text, or its content as a dict. `classes` are
    device classes that it names and that no installed package offers.
    """

    def __init__(
        self,
        folder: Path,
        description: str | os.PathLike[str] | Mapping[str, Any],
        classes: Sequence[type] = (),
    ) -> None:
        port = free_port()
        self.tango_host = f"{_HOST}:{port}"
        self.state_directory = folder / "state"
        _offer(classes, folder)
        file = _as_file(description, folder)
        arguments = ["up", file, "--port", port, "--state-dir", self.state_directory]
        self._program = _program(arguments, folder / "up.log", "Ctrl-C stops everything")
        _start(self._program)
        if b"Started without" in self._program.output():
            logs = self.logs()
            self.stop()
            raise AssertionError(f"a device server did not start:\n{logs}")

    def device(self, name: str, state: int | None = None) -> Any:
        """Give a device's DeviceProxy, once it answers and is in `state`, if that is given."""
        __tracebackhide__ = True
        # A bare name would go to the first database that this process ever used.
        proxy = tango.DeviceProxy(f"tango://{self.tango_host}/{name}")
        try:
            wait_until(lambda: proxy.state() == state or state is None)
        except AssertionError:
            wanted = "running" if state is None else tango.DevState(state).name
            raise AssertionError(f"{name} is not {wanted}: {proxy.status()}") from None
        return proxy

    def logs(self) -> str:
        """Give the end of what the facility and each of its servers have printed."""
        files = [self._program.log, *sorted(self.state_directory.glob("logs/*.log"))]
        tails = ((file, file.read_text(errors="replace")[-_LOG_TAIL:]) for file in files)
        return "\n".join(f"--- {file}\n{tail}" for file, tail in tails)

    def stop(self) -> None:
        """Stop the servers and the database, as Ctrl-C does."""
        if process := self._program.process:
            os.kill(process.pid, signal.SIGTERM)
            with contextlib.suppress(AssertionError):
                wait_until(self._program.has_exited, 3 * GRACE)
        self._program.reap()


def _program(arguments: Sequence[object], log: Path, ready: str) -> Server:
    # It imports what the test can, and finds the entry points that are beside its log.
    path = os.pathsep.join([str(log.parent), *map(os.path.abspath, sys.path)])
    command = [sys.executable, "-Pum", "ska_elements", *map(str, arguments)]
    name = f"ska-elements {arguments[0]}"
    return Server(name, command, {**os.environ, "PYTHONPATH": path}, log, ready.encode())


def _start(program: Server) -> None:
    __tracebackhide__ = True
    if program.process:
        raise AssertionError(f"{program.name} is already running")
    program.start()
    try:
        with contextlib.suppress(AssertionError):
            wait_until(lambda: program.has_exited() or program.ready_line in program.output())
        if program.ready_line not in (output := program.output()):
            text = output.decode(errors="replace")
            raise AssertionError(f"{program.name} did not start:\n{text}")
    except BaseException:
        program.reap()
        raise


def _as_file(description: str | os.PathLike[str] | Mapping[str, Any], folder: Path) -> Path:
    if isinstance(description, Mapping):
        description = yaml.safe_dump(_plain(description), sort_keys=False, width=sys.maxsize)
    if not isinstance(description, str) or not ("\n" in description or ": " in description):
        return Path(description).absolute()
    (file := folder / "facility.yaml").write_text(description, encoding="utf-8")
    return file


def _plain(value: Any) -> Any:
    """Turn a description's values into the text that a file would have."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.name if isinstance(value, enum.Enum) else None if value is None else str(value)


def _offer(classes: Sequence[type], folder: Path) -> None:
    """Declare classes as an installed package would, so that `check` and the server find them."""
    lines = [f"[{GROUP}]"]
    for each in classes:
        if "<locals>" in each.__qualname__:
            cause = "runs in another process, so it must be defined at the top of a module"
            raise ValueError(f"{each.__name__} {cause}")
        lines.append(f"{each.__name__} = {each.__module__}:{each.__qualname__}")
    (metadata := folder / "classes_under_test-0.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: classes-under-test\nVersion: 0\n")
    (metadata / "entry_points.txt").write_text("\n".join(lines))
