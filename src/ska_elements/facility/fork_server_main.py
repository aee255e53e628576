"""`fork_server_main.py SUPERVISOR PADDING` is the process behind `fork_server.ForkServer`.

Each request on standard input brings Python's arguments, some variables, a log and a socket for
the answer. Forking twice makes the program an orphan, which the supervisor adopts.

The programs share two pipes that omniORB opens as it is loaded. Those serve only bidirectional
GIOP, which Tango does not use.
"""

import contextlib
import ctypes
import gc
import importlib
import json
import os
import runpy
import signal
import socket
import sys
import time
from pathlib import Path

_LIBRARIES = ("tango.server", "sqlite3", "tempfile")
"""What both the database and a device server import."""
_LONGEST_REQUEST = 2**16
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15

_prctl = ctypes.CDLL(None).prctl


def _serve() -> tuple[bytes, list[int]]:
    """Serve until the supervisor has gone. Returns only in an orphan, with its request."""
    with socket.socket(fileno=os.dup(0)) as requests:
        while True:
            request, files, _, _ = socket.recv_fds(requests, _LONGEST_REQUEST, 2)
            if not request:
                os._exit(0)
            if not (child := os.fork()):
                _become_an_orphan()
                return request, files
            for file in files:
                os.close(file)
            os.waitpid(child, 0)


def _become_an_orphan() -> None:
    parent = os.getpid()
    if os.fork():
        os._exit(0)
    while os.getppid() == parent:
        time.sleep(0.001)


def _join(supervisor: int, answer: socket.socket) -> None:
    """Become what `die_with_parent.py` would be in a new session, or else end."""
    os.setsid()
    if _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)) or os.getppid() != supervisor:
        os._exit(1)
    answer.sendall(b"%d" % os.getpid())
    if not answer.recv(1):
        os._exit(1)


def _set_title(arguments: list[str]) -> None:
    """Show in `ps`, `top` and `pgrep` as the program, and not as the fork server."""
    program = sys.executable if arguments[0] == "-Pm" else arguments[0]
    _prctl(_PR_SET_NAME, os.fsencode(os.path.basename(program)))
    fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    start, end = map(int, fields[45:47])  # arg_start and arg_end in proc(5)
    if room := end - start:
        title = os.fsencode(" ".join([sys.executable, *arguments]))[: room - 2]
        # If the last byte is not NUL, Linux shows only what comes before the first NUL.
        ctypes.memmove(start, (title + b"\0").ljust(room), room)


def _run(arguments: list[str]) -> None:
    if arguments[0] == "-Pm":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        sys.path.insert(0, os.path.dirname(os.path.realpath(arguments[0])))
        runpy.run_path(arguments[0], run_name="__main__")


def _main() -> None:
    for library in _LIBRARIES:
        importlib.import_module(library)
    gc.collect()
    gc.freeze()  # A child's collections would otherwise write to every page, and so copy it.
    request, (log, answer) = _serve()
    arguments, variables = json.loads(request)
    with contextlib.suppress(OSError):
        _set_title(arguments)
    with socket.socket(fileno=answer) as connection:
        _join(int(sys.argv[1]), connection)
    with open(os.devnull, "rb") as nothing, open(log, "ab") as output:
        for number, file in enumerate((nothing, output, output)):
            os.dup2(file.fileno(), number)
    os.environ.update(variables)
    _run(arguments)


if __name__ == "__main__":
    _main()
