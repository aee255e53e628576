"""Starts a facility's first processes by forking one that has imported Tango.

They then share the memory that the import takes, and none of them waits for it. The supervisor
cannot fork them itself, since it has Tango's threads.

The fork server lives only while the facility starts. A later start runs the program anew, and so
gets whatever is installed by then.
"""

import contextlib
import ctypes
import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from ska_elements.runtime.server.classes import program_names

_PROGRAM = Path(__file__).with_name("fork_server_main.py")
_ROOM_FOR_A_TITLE = " " * 2000
"""An argument that is there to be overwritten, since a command line cannot grow."""
_READ_LATE = ("ORBendPoint", "PYTANGO_DATABASE_NAME")
"""Variables that nothing reads while Tango is imported."""
_PATIENCE = 30.0
_PR_SET_CHILD_SUBREAPER = 36


class ForkedProcess:
    """A child of this process, with as much of a Popen as the supervisor uses."""

    def __init__(self, pid: int) -> None:
        self.pid = pid

    def wait(self) -> int:
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])


class ForkServer:
    """Use it on the main thread. What it has started goes on when it is closed."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = _read_early(environment)
        self._programs = program_names()
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", _PROGRAM, str(os.getpid()), _ROOM_FOR_A_TITLE],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=self._environment,
                start_new_session=True,
            )

    def start(
        self, command: Sequence[str], environment: Mapping[str, str], log: BinaryIO
    ) -> ForkedProcess | None:
        """Start a program, or return None if it has to be started in the ordinary way.

        That is also the answer to any failure, whose cause the ordinary start then puts in the log.
        """
        if self._process.poll() is not None or _read_early(environment) != self._environment:
            return None
        if not (arguments := self._python_arguments(command)):
            return None
        variables = {name: environment[name] for name in _READ_LATE if name in environment}
        try:
            with _adopting_orphans():
                return ForkedProcess(self._ask(json.dumps([arguments, variables]).encode(), log))
        except OSError:
            self.close()
            return None

    def close(self) -> None:
        self._requests.close()
        self._process.kill()
        self._process.wait()

    def _python_arguments(self, command: Sequence[str]) -> Sequence[str]:
        """Give what follows `python` in a command, if it is ours and for this very Python.

        Another's program may need to do something before it imports Tango, as gevent does.
        """
        if list(command[:2]) == [sys.executable, "-Pm"]:
            return command[1:]
        script = Path(command[0])
        return command if script.name in self._programs and _is_for_this_python(script) else ()

    def _ask(self, request: bytes, log: BinaryIO) -> int:
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                socket.send_fds(self._requests, [request], [log.fileno(), theirs.fileno()])
            ours.settimeout(_PATIENCE)
            if not (pid := ours.recv(32)):
                raise ChildProcessError("the fork server has started nothing")
            # The child waits for this, so none runs that has been given up on.
            ours.sendall(b"!")
            return int(pid)


def _read_early(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: text for name, text in environment.items() if name not in _READ_LATE}


def _is_for_this_python(script: Path) -> bool:
    with contextlib.suppress(OSError, ValueError), script.open("rb") as file:
        python = Path(os.fsdecode(file.readline(4096).removeprefix(b"#!").strip()))
        # Every virtual environment links to the same file, so the folder has to match too.
        return python.parent == Path(sys.executable).parent and python.samefile(sys.executable)
    return False


@contextlib.contextmanager
def _adopting_orphans() -> Iterator[None]:
    """Become the parent of the process that is forked, but not of what the servers leave later."""
    prctl = ctypes.CDLL(None, use_errno=True).prctl
    if prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1)):
        raise OSError(ctypes.get_errno(), "cannot adopt orphans")
    try:
        yield
    finally:
        prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(0))
