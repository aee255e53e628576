"""A stream of updates through a bridge to a subscriber, beside the same from bare PyTango."""

import time

from benchmarks.bare import start_bare
from benchmarks.measure import Counter, Figure, cpu_percent, cpu_seconds, ratio

STREAMED = [f"s{number}" for number in range(100)]
BURST = 50_000
LAG = 0.3
"""Seconds by which the last event may trail the source, whose own rate is the ceiling."""


def receive(process, counter, total, begin):
    """Return the server's CPU microseconds per event, and the events received per second."""
    counter.reset()
    before, start = cpu_seconds(process), time.monotonic()
    begin()
    counter.wait(total)
    return 1e6 * (cpu_seconds(process) - before) / total, counter.count / (counter.last_at - start)


def streaming(site, start_bridge, rate, seconds, idle):
    """Yield the figures. `start_bridge(site, points)` returns a connected bridge's process,
    its proxy, its attributes' names, and a function of rate and seconds that starts the stream.
    """
    total = round(rate * seconds)
    process, bare = start_bare(site, len(STREAMED))
    with Counter(bare, STREAMED) as counter:
        paced, bare_rate = receive(process, counter, total, lambda: bare.Push([rate, total]))
        burst, _ = receive(process, counter, BURST, lambda: bare.Push([0, BURST]))
    bare_idle = cpu_percent(process, idle)
    process.kill()

    process, bridge, attributes, flood = start_bridge(site, len(STREAMED))
    with Counter(bridge, attributes) as counter:
        cost, bridge_rate = receive(process, counter, total, lambda: flood(rate, seconds))
        idling = cpu_percent(process, idle)
    process.kill()

    yield Figure("Bare: events received", bare_rate, "/s")
    yield Figure(
        f"Bridge: updates received over {seconds:g} s",
        bridge_rate,
        "/s",
        at_least=round(total / (seconds + LAG)),
    )
    yield Figure("Bridge: updates lost", total - counter.count, at_most=0)
    yield Figure("Bridge: errors, repeats or disorder", counter.faults, at_most=0)
    yield Figure("Bare: CPU per push at the same rate", paced, "µs")
    yield Figure("Bare: CPU per push in one burst", burst, "µs")
    yield Figure("Bridge: CPU per update", cost, "µs")
    yield ratio("CPU per update, to bare at the same rate", cost, paced, "µs", at_most=2.5)
    yield ratio("CPU per update, to bare in one burst", cost, burst, "µs")
    yield Figure("Bare: idle", bare_idle, "% of a core")
    yield Figure(f"Bridge: idle with {len(STREAMED)} points", idling, "% of a core", at_most=1)
