"""The kinds of trial. Each runs in a child process with a cap on its memory and processor time."""

import ctypes
import math
import multiprocessing
import os
import re
import resource
import signal
import tempfile
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import Figure
from ska_elements.model import ElementError

MEMORY = 2**30
"""The address space that reading may add to a process which already holds the input."""
SECONDS = 20
GROWTH = 15
"""The most that ten times the input may cost. A square law gives 100."""


@dataclass(frozen=True)
class WorstInput:
    """The costliest input known within the limits. The result or error of `read` holds `says`."""

    name: str
    size: int
    make: Callable
    read: Callable
    says: str

    def figure(self, is_small):
        seconds, note = _in_child(lambda: self._cost(self.size // 50 if is_small else self.size))
        return Figure(self.name, seconds, f"s ({note})", at_most=SECONDS)

    def _cost(self, size):
        given = self.make(size)
        _cap()
        Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
        resident, began = _status("VmRSS"), _seconds()
        try:
            answer = self.read(given)
        except (ValueError, ElementError) as error:
            answer = error
        assert self.says in str(answer), f'expected "{self.says}", not {answer!s:.200}'
        return _seconds() - began, f"{(_status('VmHWM') - resident) / 1e6:.0f} MB"


@dataclass(frozen=True)
class Growth:
    """`read(make(size))` returns how many things it found, so that no refusal can be timed."""

    name: str
    usual: int
    make: Callable
    read: Callable

    def figure(self, is_small):
        usual = self.usual // 10 if is_small else self.usual
        ratio, note = _in_child(lambda: self._ratio(usual, rounds=1 if is_small else 3))
        name = f"{self.name}: {10 * usual:,} against {usual:,}"
        return Figure(name, ratio, f"times ({note})", at_most=None if is_small else GROWTH)

    def _ratio(self, usual, rounds):
        inputs = {size: self.make(size) for size in (usual, 10 * usual)}
        self.read(inputs[usual])  # which imports what it needs
        _keep_freed_memory()
        _cap()
        best = dict.fromkeys(inputs, math.inf)
        for _ in range(rounds):
            for size, given in inputs.items():
                began, count = _seconds(), 0
                while (spent := _seconds() - began) < 0.03:
                    found = self.read(given)
                    assert found >= size, f"found {found} of {size}"
                    count += 1
                best[size] = min(best[size], spent / count)
        small, large = best.values()
        return large / small, f"{large * 1000:.3g} ms" if large < 0.1 else f"{large:.2f} s"


def saved(name, content):
    """Write a new file in the child's scratch folder."""
    path = Path(tempfile.mkdtemp()) / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def numbered(form, count, separator=""):
    """Repeat a text, in which `@` counts from 0 and `@+` from 1."""
    return separator.join(
        form.replace("@+", str(number + 1)).replace("@", str(number)) for number in range(count)
    )


def _cap():
    space, seconds = _status("VmSize") + MEMORY, math.ceil(_seconds()) + SECONDS
    resource.setrlimit(resource.RLIMIT_AS, (space, space))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds + 1))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _keep_freed_memory():
    """Otherwise glibc reuses the smaller input's memory, but asks the kernel for the larger's."""
    trim_threshold, mmap_max = -1, -4
    ctypes.CDLL(None).mallopt(trim_threshold, MEMORY)
    ctypes.CDLL(None).mallopt(mmap_max, 0)


def _seconds():
    # Under RLIMIT_CPU, time.process_time moves only with the kernel's ticks.
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def _status(field):
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+) kB", status)[1])


def _in_child(measure):
    """Give what `measure` returns, or NaN and what went wrong."""
    ours, theirs = multiprocessing.Pipe(duplex=False)

    def run(folder):
        tempfile.tempdir = folder
        try:
            theirs.send(measure())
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
