"""Starts the tests' databases and device servers by forking a process that has imported Tango.

Most of what a short test costs is each server's import of the same libraries. Nothing of
ska_elements is imported in advance, so a server still loads its own modules in its own order.
multiprocessing has such a server too, but a forked test cannot use its parent's.

For each request the fork server forks a monitor, which forks the program. The connection then
carries two numbers back: the program's process id, and later its exit status.
"""

import contextlib
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

_LIBRARIES = (
    *("tango.server", "charset_normalizer", "jsonschema", "lark", "psutil", "transitions", "yaml"),
    *("importlib.metadata", "sqlite3", "statistics"),
)
_READ_LATE = ("TANGO_", "ORB", "PYTANGO_DATABASE_", "SKA_ELEMENTS_", "PYTEST_")
"""Variables that no library reads as it is imported."""
_NUMBER = struct.Struct("i")


def _inheritance(env):
    """What a child takes from whoever starts it, and a forked one would take from elsewhere."""
    namespaces = [os.readlink(f"/proc/thread-self/ns/{kind}") for kind in ("mnt", "net", "uts")]
    variables = {name: value for name, value in env.items() if not name.startswith(_READ_LATE)}
    return namespaces, variables, os.getcwd(), Path("/proc/self/limits").read_text()


class ForkServer:
    """The handle on the server, which forked tests inherit."""

    def __init__(self, env):
        self._inheritance = _inheritance(env)
        self._folder = tempfile.TemporaryDirectory()
        self._address = f"{self._folder.name}/socket"
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(self._address)
            listener.listen()
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(listener.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[listener.fileno()],
                env=env,
                start_new_session=True,
            )

    def close(self):
        self._process.stdin.close()
        self._process.kill()  # A process that a test forked and left may hold the pipe open.
        self._process.wait()
        self._folder.cleanup()

    def start(self, command, env, log):
        """Run a Python script or `python -m`. Returns None if it needs a real start."""
        if _inheritance(env) != self._inheritance:
            return None
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(self._address)
        connection.sendall(json.dumps([command, env, str(log)]).encode() + b"\n")
        return Forked(command, connection)


class Forked:
    """As much of subprocess.Popen as the tests use."""

    def __init__(self, command, connection):
        self.args, self._connection = command, connection
        self.returncode = None
        self.pid = self._receive()

    def _receive(self):
        return _NUMBER.unpack(self._connection.recv(_NUMBER.size))[0]

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._connection], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            self.returncode = self._receive()
            self._connection.close()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)


def _reap(*_):
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _serve(listener):
    """Serve until standard input ends. Returns only in a child, with the request."""
    signal.signal(signal.SIGCHLD, _reap)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        with listener.accept()[0] as connection:
            if os.fork():
                continue
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            with connection.makefile() as lines:
                request = json.loads(lines.readline())
            if child := os.fork():
                status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
                with contextlib.suppress(OSError):
                    connection.sendall(_NUMBER.pack(status))
                os._exit(0)
            os.setsid()
            connection.sendall(_NUMBER.pack(os.getpid()))
            return request
    sys.exit()


def _become(command, env, log):
    with open(os.devnull) as nothing, open(log, "ab") as output:
        for file, number in ((nothing, 0), (output, 1), (output, 2)):
            os.dup2(file.fileno(), number)
    os.environ.clear()
    os.environ.update(env)
    if command[1] == "-m":
        sys.argv = command[2:]
        runpy.run_module(command[2], run_name="__main__", alter_sys=True)
    else:
        sys.argv, sys.path[0] = command, os.path.dirname(command[0])
        runpy.run_path(command[0], run_name="__main__")


if __name__ == "__main__":
    for library in _LIBRARIES:
        importlib.import_module(library)
    gc.freeze()  # A collection in a child would otherwise copy every page.
    _become(*_serve(socket.socket(fileno=int(sys.argv[1]))))
