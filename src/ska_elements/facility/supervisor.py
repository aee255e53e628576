"""Keeps one machine's servers running, and leaves none behind."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ska_elements.facility.fork_server import ForkedProcess, ForkServer

READY = b"Ready to accept request"
MAX_LOG_BYTES = 10 * 2**20
GRACE = 10.0
"""Seconds between SIGTERM and SIGKILL."""

_LAST_WORDS = 3.0
"""Seconds in which a hung server may write its stacks."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_STABLE_AFTER = 10.0
_SLOW_START = 30.0
# More at once only makes each wait for the processor until its database calls time out.
_STARTING_AT_ONCE = 4 * (os.cpu_count() or 1)
_DIE_WITH_PARENT = Path(__file__).with_name("die_with_parent.py")

Process = subprocess.Popen[bytes] | ForkedProcess


@dataclass(eq=False)
class Server:
    """A program that prints a line when it is ready, and what has become of it."""

    name: str
    command: Sequence[str]
    environment: Mapping[str, str]
    log: Path
    ready_line: bytes = READY
    check: Callable[[], None] = lambda: None
    """Called before each start, which it prevents by raising an OSError."""
    process: Process | None = None
    is_ready: bool = False
    deaths: int = 0
    is_wanted: bool = True
    is_forgotten: bool = False
    hung: tuple[Process, str] | None = None
    """A process that has hung, and how that shows. Any thread may set it."""
    kill_at: float | None = None
    _started: float = 0.0
    _due: float = 0.0
    _pause: float = _FIRST_PAUSE
    _log_start: int = 0

    def is_starting(self) -> bool:
        """Whether it is on its way, and has not been so for too long to wait for."""
        return bool(self.process) and not self.is_ready and self.age() < _SLOW_START

    def is_due(self) -> bool:
        return self.is_wanted and not self.process and time.monotonic() >= self._due

    def ask_to_stop(self) -> None:
        """Have it end, and stay so until `resume`."""
        self.is_wanted = False
        self.end(signal.SIGTERM, GRACE)

    def resume(self) -> None:
        self.is_wanted, self._due, self._pause = True, 0.0, _FIRST_PAUSE

    def end(self, number: int, grace: float) -> None:
        """Send a signal, which SIGKILL is to follow."""
        if self.process and self.kill_at is None:
            self.kill_at = time.monotonic() + grace
            os.kill(self.process.pid, number)
            os.kill(self.process.pid, signal.SIGCONT)

    def age(self) -> float:
        return time.monotonic() - self._started

    def start(self, fork_server: ForkServer | None = None) -> None:
        self._started = time.monotonic()
        self.check()
        self.log.parent.mkdir(parents=True, exist_ok=True)
        # A file and not a pipe, so that a suspended supervisor cannot block a server.
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            forked = fork_server.start(self.command, self.environment, log) if fork_server else None
            self.process = forked or subprocess.Popen(
                [sys.executable, "-IS", _DIE_WITH_PARENT, str(os.getpid()), *self.command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                env=self.environment,
                # Ctrl-C is for the supervisor, which stops the database last.
                start_new_session=True,
            )

    def output(self) -> bytes:
        """What it has printed since it was last started."""
        try:
            with self.log.open("rb") as log:
                log.seek(self._log_start)
                return log.read()
        except OSError:
            return b""

    def last_output(self) -> list[str]:
        lines = self.output()[-2000:].decode(errors="replace").split("\n")
        ready = self.ready_line.decode()
        return [line for line in lines if line.strip() and ready not in line][-5:]

    def has_exited(self) -> bool:
        """Look without reaping, so that its process group's number cannot be reused yet."""
        flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
        return not self.process or os.waitid(os.P_PID, self.process.pid, flags) is not None

    def reap(self) -> int:
        """Kill whatever is left of it and of its own children. Return its exit status."""
        process, self.process, self.is_ready = self.process, None, False
        self.kill_at = None
        if not process:
            return 0
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        return process.wait()

    def postpone(self) -> float:
        """Note a death, and return the pause before the next start."""
        pause = _FIRST_PAUSE if self.age() > _STABLE_AFTER else self._pause
        self._pause = min(2 * pause, _LONGEST_PAUSE)
        self._due = time.monotonic() + pause
        self.deaths += 1
        return pause

    def rotate_log(self) -> None:
        with contextlib.suppress(OSError):
            if self.log.stat().st_size > MAX_LOG_BYTES:
                try:
                    shutil.copyfile(self.log, f"{self.log}.1")
                finally:
                    os.truncate(self.log, 0)
                    self._log_start = 0


class Stopped(Exception):
    """A signal has asked the supervisor to stop."""


class Supervisor:
    """Runs groups of servers from the main thread. Leaving it stops them, the last group first."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self._report = report
        self.fork_server: ForkServer | None = None
        self.each_round: Callable[[], None] = lambda: None
        self._groups: list[list[Server]] = []
        self._signals = 0
        self._restore = contextlib.ExitStack()

    def __enter__(self) -> Self:
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
            numbers.append(signal.SIGHUP)
        for number in numbers:
            self._restore.callback(signal.signal, number, signal.signal(number, self._count_signal))
        signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> bool:
        with self._restore:
            for group in reversed(self._groups):
                self._stop(group)
        return kind is Stopped

    def _count_signal(self, number: int, frame: object) -> None:
        self._signals += 1

    def start(self, group: Sequence[Server]) -> None:
        """Start servers, and wait until each is ready, has died or is taking too long."""
        self._groups.append(list(group))
        self.run_until(
            lambda: all(
                s.deaths or not s.is_wanted or (s.process and not s.is_starting()) for s in group
            ),
            0.03,
        )

    def add(self, server: Server) -> None:
        """Run one more server with the last group."""
        self._groups[-1][:] = [s for s in self._groups[-1] if s.process or not s.is_forgotten]
        self._groups[-1].append(server)

    def run_until(self, is_done: Callable[[], bool], period: float = 0.25) -> None:
        """Watch the servers until a condition holds. Raise Stopped on a signal."""
        while not self._signals:
            self.each_round()
            self._watch([server for group in self._groups for server in group])
            if is_done():
                return
            time.sleep(period)
        raise Stopped

    def _watch(self, servers: Sequence[Server]) -> None:
        room = _STARTING_AT_ONCE - sum(server.is_starting() for server in servers)
        for server in servers:
            if server.is_due() and room > 0:
                room -= 1
                try:
                    server.start(self.fork_server)
                except OSError as error:
                    self._note_death(server, f"could not be started: {error}")
            elif server.kill_at is not None:
                if server.has_exited() or time.monotonic() > server.kill_at:
                    self._note_end(server)
            elif server.process and server.has_exited():
                self._note_death(server, _ending(server.reap()), server.last_output())
            elif server.hung and server.hung[0] is server.process:
                self._report(f"{server.name} has hung: {server.hung[1]}")
                # Python's faulthandler then writes every thread's stack, and needs no GIL for it.
                server.end(signal.SIGABRT, _LAST_WORDS)
            elif server.process and not server.is_ready and server.ready_line in server.output():
                server.is_ready = True
                how = "restarted" if server.deaths else "started"
                self._report(
                    f"{server.name} {how} in {server.age():.1f} s, pid {server.process.pid}"
                )
            server.rotate_log()

    def _note_end(self, server: Server) -> None:
        has_hung = bool(server.hung and server.hung[0] is server.process)
        server.reap()
        if has_hung and server.is_wanted:
            self._note_death(server, "was ended, with its stacks in its log")
        else:
            self._report(f"{server.name} has stopped, as asked")

    def _note_death(self, server: Server, how: str, last_output: Iterable[str] = ()) -> None:
        self._report(
            f"{server.name} {how}; next start in {server.postpone():g} s; see {server.log}"
        )
        for line in last_output:
            self._report(f"  | {line}")

    def _stop(self, group: Sequence[Server]) -> None:
        for server in group:
            if server.process:
                os.kill(server.process.pid, signal.SIGTERM)
        deadline = time.monotonic() + GRACE
        while not all(server.has_exited() for server in group):
            if self._signals > 1 or time.monotonic() > deadline:
                break
            time.sleep(0.02)
        for server in group:
            if not server.has_exited():
                self._report(f"{server.name} did not stop, and is killed")
            server.reap()


def _ending(status: int) -> str:
    if status < 0:
        return f"ended on signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
