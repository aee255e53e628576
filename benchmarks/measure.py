"""What the benchmarks share: a site, meters for a process, a counting subscriber and the report."""

import contextlib
import json
import math
import os
import re
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import tango

from tests.harness import BIN, Site, wait_until

EVENT_BUFFER = "200000"
"""For plain PyTango clients and servers. At Tango's default, a burst loses events."""
COMPARISONS = "SKA_ELEMENTS_COMPARISONS"
"""Names a file in which a benchmark leaves its ratios, for the table that ends a full run."""


@dataclass(frozen=True)
class Figure:
    """A measurement. One without a bound is shown for comparison."""

    name: str
    value: float
    unit: str = ""
    at_most: float | None = None
    at_least: float | None = None
    beside: tuple[str, ...] = ()
    """For a ratio: our figure, the other's, and whose that is."""

    @property
    def met(self):
        low = -math.inf if self.at_least is None else self.at_least
        high = math.inf if self.at_most is None else self.at_most
        return low <= self.value <= high

    @property
    def target(self):
        bounds = (("at least", self.at_least), ("at most", self.at_most))
        return ", ".join(f"{word} {bound:,g}" for word, bound in bounds if bound is not None)

    @property
    def cells(self):
        verdict = "MISSED" if not self.met else "met" if self.target else ""
        return _amount(self.value, self.unit), self.target, verdict


def ratio(name, ours, other, unit, whose="bare PyTango", inverse=False, **bounds):
    """Our figure over another's, or the inverse."""
    beside = _amount(ours, unit), _amount(other, unit), whose
    return Figure(name, other / ours if inverse else ours / other, "times", beside=beside, **bounds)


def _amount(value, unit):
    return f"{value:{',.0f' if abs(value) >= 100 else '.3g'}} {unit}".strip()


def print_table(rows):
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def report(figures):
    """Print a table of figures, and return the exit status: 1 if a target was missed."""
    figures = list(figures)
    print_table([("FIGURE", "MEASURED", "TARGET", ""), *((f.name, *f.cells) for f in figures)])
    if path := os.environ.get(COMPARISONS):
        rows = [(each.name, *each.beside, *each.cells) for each in figures if each.beside]
        Path(path).write_text(json.dumps(rows))
    return int(not all(each.met for each in figures))


class _BenchmarkSite(Site):
    """Gives other servers room for bursts. ElementServer is measured with its own default."""

    def run(self, command, env=None, **options):
        if BIN / "ElementServer" not in command:
            env = {"TANGO_DS_EVENT_BUFFER_HWM": EVENT_BUFFER, **(env or {})}
        return super().run(command, env, **options)


@contextlib.contextmanager
def temporary_site():
    """A Tango database in a scratch folder. Use one for the whole of a benchmark's process."""
    with tempfile.TemporaryDirectory() as folder, _BenchmarkSite(folder) as site:
        os.environ.update(TANGO_EVENT_BUFFER_HWM=EVENT_BUFFER, TANGO_HOST=site.tango_host)
        yield site


def cpu_seconds(process):
    """The processor time that a process has used so far, in all its threads."""
    times = psutil.Process(process.pid).cpu_times()
    return times.user + times.system


def cpu_percent(process, seconds):
    """The share of one core that a process uses in the coming seconds."""
    before, start = cpu_seconds(process), time.monotonic()
    time.sleep(seconds)
    return 100 * (cpu_seconds(process) - before) / (time.monotonic() - start)


def peak_megabytes(process):
    """The most memory that a process has had resident."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024 / 1e6


class Counter:
    """A plain PyTango subscriber to attributes whose values only rise."""

    def __init__(self, proxy, attributes):
        self._proxy = proxy
        self.reset()
        self._ids = [self._subscribe(name) for name in attributes]
        # ZeroMQ connects in the background, and drops what is pushed until it has.
        time.sleep(1)
        self.reset()

    def _subscribe(self, name):
        kind = tango.EventType.CHANGE_EVENT
        return wait_until(lambda: self._proxy.subscribe_event(name, kind, self._take))

    def _take(self, event):
        value = None if event.err else event.attr_value.value
        name = event.attr_name
        if value is None or value <= self._latest.get(name, -math.inf):
            self.faults += 1
        else:
            self._latest[name] = value
            self.count += 1
            self.last_at = time.monotonic()

    def reset(self):
        self.count = 0
        self.faults = 0
        """Error events, and values that were INVALID, repeated or out of order."""
        self.last_at = math.nan
        """When the latest good event came, by time.monotonic."""
        self._latest = {}

    def wait(self, count, patience=5):
        """Wait for a number of good events, or until none has come for some seconds."""
        seen, since = self.count, time.monotonic()
        while self.count < count and time.monotonic() - since < patience:
            time.sleep(0.05)
            if self.count != seen:
                seen, since = self.count, time.monotonic()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for number in self._ids:
            self._proxy.unsubscribe_event(number)
