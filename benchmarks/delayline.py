"""Delay lines at full rate through DelayLineBridge, with recording on.

The simulator, the bridge and a plain PyTango subscriber are three processes. Latency runs from a
status message's timestamp to the subscriber's callback. The recording is read with plain Astropy
and compared, stream by stream, with checksums of what was sent.
"""

import argparse
import asyncio
import json
import shutil
import subprocess
import sys
import time
import warnings
import zlib
from collections import Counter, defaultdict

import numpy as np
import tango
from astropy.io import fits

from benchmarks.measure import Figure, cpu_seconds, peak_megabytes, report, temporary_site
from ska_elements.protocols.delayline.simulator.site import Simulator
from tests.harness import free_port, wait_until

ITEMS_PER_LINE = 118


async def simulate(lines, port, multiple, seconds):
    """Let the bridge discover the items, wait for the word, run, and print what was sent."""
    simulator = Simulator(lines, speed=multiple)
    stations = simulator.stations.values()
    async with simulator.connecting("127.0.0.1", port):
        while not all(station.connected for station in stations):
            await asyncio.sleep(0.05)
        await simulator.run(2)
        print("discovered")
        await asyncio.to_thread(input)
        for station in stations:
            station.samples_sent.clear()
            station.checksums.clear()
            station.units_sent = 0
        await simulator.run(seconds)
        streams = {
            f"{station.name}:{label}": (count, station.checksums[label])
            for station in stations
            for label, count in station.samples_sent.items()
        }
        print("sent", json.dumps([streams, sum(station.units_sent for station in stations)]), "end")
        await asyncio.to_thread(input)


def read_back(paths):
    counts, checksums, units = Counter(), defaultdict(int), 0
    for path in paths:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            for hdu in hdus:
                units += hdu.header["NAXIS2"] if hdu.name == "DL_STATUS" else 0
                if hdu.name == "DL_TELEMETRY":
                    for label in hdu.columns.names[1:]:
                        name, cells = f"{hdu.header['CLID']}:{label}", hdu.data[label]
                        counts[name] += cells.size
                        native = cells.astype(cells.dtype.newbyteorder("=")).tobytes()
                        checksums[name] = zlib.crc32(native, checksums[name])
                    del hdu.data
    return {name: [count, checksums[name]] for name, count in counts.items()}, units


def measure(site, options, multiple):
    name, instance, port = f"bench/delayline/{multiple}", f"x{multiple}", free_port()
    folder = site.folder / instance
    site.add(
        "DelayLineBridge",
        name,
        instance,
        Port=port,
        DataPort=free_port(),
        RecordDirectory=folder,
        SilenceTimeout=3600,
        CommandTimeout=60,
    )
    server = site.start(instance)
    bridge = site.proxy(name, tango.DevState.ON)
    bridge.set_timeout_millis(60_000)
    command = [sys.executable, "-m", "benchmarks.delayline", "--simulate", port, multiple]
    simulator = site.run(
        [*command, "--lines", options.lines, "--seconds", options.seconds], stdin=subprocess.PIPE
    )
    simulator.wait_for("discovered")

    def items():
        found = [each for each in bridge.attribute_list_query() if ":" in each.label]
        found = [each for each in found if not each.label.endswith(".rate")]
        return len(found) == ITEMS_PER_LINE * options.lines and found

    latencies, errors = [], []

    def take_status(event):
        if event.err:
            errors.append(event.errors[0].reason)
        else:
            latencies.append(time.time() - event.attr_value.time.totime())

    # One Python subscriber can take little more than the nominal rate of events.
    watched = wait_until(items)[:: options.every * multiple]
    subscriptions = [
        bridge.subscribe_event(
            each.name,
            tango.EventType.CHANGE_EVENT,
            (lambda event: None) if each.label.endswith("[]") else take_status,
        )
        for each in watched
    ]
    time.sleep(1)  # ZeroMQ connects in the background, and drops what is pushed until it has.
    latencies.clear()
    received = bridge.read_attribute("samplesReceived").value
    bridge.StartRecording(options.seconds + 3600)
    used, began = cpu_seconds(server), time.monotonic()
    simulator.popen.stdin.write(b"go\n")
    simulator.popen.stdin.flush()
    time.sleep(options.seconds)
    simulator.wait_for(" end", 10 * options.seconds)
    elapsed = time.monotonic() - began
    sent, units_sent = json.loads(simulator.output.partition("sent ")[2].rpartition(" end")[0])
    total = sum(count for count, _ in sent.values())
    wait_until(lambda: bridge.read_attribute("samplesReceived").value - received >= total)
    bridge.StopRecording()
    cpu, memory = 100 * (cpu_seconds(server) - used) / elapsed, peak_megabytes(server)
    p50, p99 = 1000 * np.percentile(latencies, [50, 99])
    for number in subscriptions:
        bridge.unsubscribe_event(number)
    server.kill()
    simulator.kill()
    simulator.popen.stdin.close()
    recorded, units = read_back(sorted(folder.iterdir()))
    shutil.rmtree(folder)
    differing = sum(recorded.get(stream) != expected for stream, expected in sent.items())
    lost = total - sum(count for count, _ in recorded.values())
    return [
        Figure("Items", ITEMS_PER_LINE * options.lines),
        Figure("Items subscribed to", len(watched)),
        Figure("Samples", total / elapsed, "/s"),
        Figure("Pace kept by the simulator", 100 * options.seconds / elapsed, "%", at_least=95),
        Figure("Samples lost", lost, at_most=0),
        Figure("Streams read back different", differing, at_most=0),
        Figure("Status units lost", units_sent - units, at_most=0),
        Figure("Error events", len(errors), at_most=0),
        # The share of a core is promised for the nominal load; beyond it only keeping up counts.
        Figure("Bridge CPU", cpu, "% of a core", at_most=60 if multiple == 1 else None),
        Figure("Bridge memory", memory, "MB", at_most=400),
        Figure("Status latency p50", p50, "ms"),
        Figure("Status latency p99", p99, "ms", at_most=100),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--every", type=int, default=1, help="subscribe to every Nth item")
    parser.add_argument("--up-to", type=int, default=8, help="the highest multiple of the load")
    parser.add_argument("--simulate", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.simulate:
        return asyncio.run(simulate(options.lines, *options.simulate, options.seconds))
    held = 0
    with temporary_site() as site:
        for multiple in range(1, options.up_to + 1):
            print(f"\n{multiple} times every rate, for {options.seconds} s", flush=True)
            if report(measure(site, options, multiple)):
                break
            held = multiple
    print(f"\nHighest multiple held: {held}")
    return int(not held)


if __name__ == "__main__":
    sys.exit(main())
