"""The kinds of trial. Each runs in a child process with a cap on its memory and processor time."""

import contextlib
import ctypes
import math
import multiprocessing
import os
import re
import resource
import signal
import tempfile
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.limits.page import Limit
from benchmarks.measure import Figure, cpu_seconds
from ska_elements.model import ElementError

MEMORY = 2**30
"""The address space that reading may add to a process which already holds the input."""
SECONDS = 20
GROWTH = 15
"""The most that ten times the input may cost. A square law gives 100."""
AT_END = contextlib.ExitStack()
"""What a trial has opened or started, and its child must end."""


@dataclass(frozen=True)
class Refusal:
    """`read(make(size))` is refused with, or returns, a text that holds `says`."""

    name: str
    limit: Limit
    make: Callable
    read: Callable
    says: str
    far: int = 10

    def figures(self):
        return _past(self, _saying(self.says))


@dataclass(frozen=True)
class Cut:
    """`read(make(size))` counts what was kept. That is the limit, or within `keeps` if given."""

    name: str
    limit: Limit
    make: Callable
    read: Callable
    far: int = 10
    keeps: range | None = None

    def figures(self):
        return _past(self, self._check)

    def _check(self, kept):
        wanted = self.keeps or [self.limit.size]
        assert kept in wanted, f"kept {kept!s:.200}, not {wanted}"


@dataclass(frozen=True)
class Wait:
    """`read(make())` meets something that never ends, or never rests, and gives the seconds."""

    name: str
    limit: Limit
    make: Callable
    read: Callable

    def figures(self):
        def measure():
            given = self.make()
            pid, seconds = _worker(given)
            _cap(pid, seconds())
            return self.read(given), f"the limit is {self.limit.size:g}"

        seconds, note = _in_child(measure)
        least, most = 0.95 * self.limit.size, 1.1 * self.limit.size + 0.3
        yield Figure(self.name, seconds, f"s ({note})", at_most=most, at_least=least)


@dataclass(frozen=True)
class Served:
    """An input for a device server. If `make` gives one, that process is capped and measured."""

    pid: int
    proxy: object
    size: int = 0


@dataclass(frozen=True)
class Strain:
    """The costliest input that we know of within the limits. Its outcome holds `says`."""

    name: str
    make: Callable
    read: Callable
    says: str

    def figures(self):
        yield _cost(self.name, self.make, self.read, _saying(self.says))


@dataclass(frozen=True)
class Growth:
    """`read(make(size))` returns how many things it found, so that no refusal can be timed."""

    name: str
    usual: int
    make: Callable
    read: Callable

    def figures(self):
        name = f"{self.name}: {10 * self.usual:,} against {self.usual:,}"
        ratio, note = _in_child(self._ratio)
        yield Figure(name, ratio, f"times ({note})", at_most=GROWTH)

    def _ratio(self):
        inputs = {size: self.make(size) for size in (self.usual, 10 * self.usual)}
        _keep_freed_memory()
        _cap(os.getpid(), _seconds())
        best = dict.fromkeys(inputs, math.inf)
        for _ in range(3):
            for size, given in inputs.items():
                began, count = _seconds(), 0
                while (spent := _seconds() - began) < 0.03:
                    found = self.read(given)
                    assert found >= size, f"found {found} of {size}"
                    count += 1
                best[size] = min(best[size], spent / count)
        small, large = best.values()
        return large / small, f"{large * 1000:.3g} ms" if large < 0.1 else f"{large:.2f} s"


def scratch():
    """Make a new folder in the child's scratch folder."""
    return Path(tempfile.mkdtemp())


def saved(name, content):
    """Write a new file in the child's scratch folder."""
    path = scratch() / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def letters(count):
    return "x" * count


def numbered(form, count, separator=""):
    """Repeat a text, in which `@` counts from 0 and `@+` from 1."""
    return separator.join(
        form.replace("@+", str(number + 1)).replace("@", str(number)) for number in range(count)
    )


def timing(wait, says):
    """Make a `read` for a Wait, of a function whose answer holds `says`."""

    def read(given):
        began = time.monotonic()
        _saying(says)(wait(given))
        return time.monotonic() - began

    return read


def _past(trial, check):
    most = trial.limit.size
    for where, size in (("just past", most + 1), ("far past", most * trial.far)):
        yield _cost(f"{trial.name}, {where}", lambda n=size: trial.make(n), trial.read, check)


def _saying(says):
    def check(answer):
        assert says in str(answer), f'expected "{says}", not {answer!s:.200}'

    return check


def _cost(name, make, read, check):
    def measure():
        given = make()
        pid, seconds = _worker(given)
        _cap(pid, seconds())
        Path(f"/proc/{pid}/clear_refs").write_text("5")  # starts the peak afresh
        resident, began = _status(pid, "VmRSS"), seconds()
        try:
            answer = read(given)
        except (ValueError, ElementError) as error:
            answer = error
        check(answer)
        return seconds() - began, f"{(_status(pid, 'VmHWM') - resident) / 1e6:.0f} MB"

    seconds, note = _in_child(measure)
    return Figure(name, seconds, f"s ({note})", at_most=SECONDS)


def _worker(given):
    """Give the process that does the work, and the way to read its processor time."""
    if isinstance(given, Served):
        return given.pid, lambda: cpu_seconds(given)
    return os.getpid(), _seconds


def _cap(pid, spent):
    space, seconds = _status(pid, "VmSize") + MEMORY, math.ceil(spent) + SECONDS
    resource.prlimit(pid, resource.RLIMIT_AS, (space, space))
    resource.prlimit(pid, resource.RLIMIT_CPU, (seconds, seconds + 1))
    resource.prlimit(pid, resource.RLIMIT_CORE, (0, 0))


def _keep_freed_memory():
    """Otherwise glibc reuses the smaller input's memory, but asks the kernel for the larger's."""
    trim_threshold, mmap_max = -1, -4
    ctypes.CDLL(None).mallopt(trim_threshold, MEMORY)
    ctypes.CDLL(None).mallopt(mmap_max, 0)


def _seconds():
    # Under RLIMIT_CPU, time.process_time moves only with the kernel's ticks.
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def _status(pid, field):
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+) kB", status)[1])


def _in_child(measure):
    """Give what `measure` returns, or NaN and what went wrong."""
    ours, theirs = multiprocessing.Pipe(duplex=False)

    def run(folder):
        tempfile.tempdir = folder
        try:
            with AT_END:
                outcome = measure()
            theirs.send(outcome)
        except Exception as error:
            traceback.print_exc()
            theirs.send((math.nan, type(error).__name__))
        os._exit(0)

    with tempfile.TemporaryDirectory() as folder, ours:
        child = multiprocessing.get_context("fork").Process(target=run, args=(folder,))
        with theirs:
            child.start()
        if not ours.poll(30 * SECONDS):  # One that hangs uses no processor time.
            child.kill()
        child.join()
        if child.exitcode < 0:
            return math.nan, signal.strsignal(-child.exitcode)
        return ours.recv()
