"""What one dish's pods need under the Helm chart, and so what 197 dishes do. Needs root.

Each pod's rendered command runs as a local process on a host of its own, and is probed.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from tango import DevState

from benchmarks.measure import Figure, cpu_seconds, peak_megabytes, report
from ska_elements.model import HealthState
from tests.deployment.cluster import CHART
from tests.deployment.containers import SLOW, Network
from tests.deployment.pods import Pod, rendered
from tests.harness import wait_until

DISHES = 197
DATABASE = ("mariadb", "databaseds")
_PROBE_PERIOD = 5
_SETTLING = 30
"""Seconds for the devices to subscribe to each other, which counts as starting."""


def start(site, objects, names):
    pods = {name: Pod(site, objects, "StatefulSet", name) for name in names}
    for name in DATABASE:
        pods[name].start()
        pods[name].wait_for("readiness")
    assert Pod(site, objects, "Job", "register").start().popen.wait(SLOW) == 0
    for name in pods.keys() - DATABASE:
        pods[name].start()
    for name in pods.keys() - DATABASE:
        pods[name].wait_for("startup")
    master = site.proxy("mid_d0001/elt/master", DevState.STANDBY)
    wait_until(lambda: master.healthState == HealthState.OK)
    master.On()
    site.proxy("mid_d0001/receiver/5", DevState.ON)
    time.sleep(_SETTLING)
    return pods


def probe(pods, seconds):
    """Ask each pod's readiness and liveness for a while, as often as the kubelet does."""
    for _ in range(round(seconds / _PROBE_PERIOD)):
        due = time.monotonic() + _PROBE_PERIOD
        for name, pod in pods.items():
            for kind in ("readiness", "liveness")[: 1 if name in DATABASE else 2]:
                assert pod.passes(kind), name
        time.sleep(max(0, due - time.monotonic()))


def figures(pods, seconds):
    processes = {name: pod.container.process for name, pod in pods.items()}
    at_start, started = {name: cpu_seconds(p) for name, p in processes.items()}, time.monotonic()
    probe(pods, seconds)
    elapsed = time.monotonic() - started
    cores = {name: (cpu_seconds(p) - at_start[name]) / elapsed for name, p in processes.items()}
    all_megabytes = all_millicores = requested = 0
    for name, pod in pods.items():
        megabytes = peak_megabytes(processes[name])
        millicores = 1000 * cores[name]
        requests = pod.main["resources"]["requests"]
        memory = round(int(requests["memory"].removesuffix("Mi")) * 2**20 / 1e6)
        requested += int(requests["cpu"].removesuffix("m"))
        yield Figure(f"{name}: peak memory", megabytes, "MB", at_most=memory)
        yield Figure(f"{name}: CPU", millicores, "millicores")
        all_megabytes += megabytes
        all_millicores += millicores
    yield Figure("one dish: CPU", all_millicores, "millicores", at_most=requested)
    yield Figure("one dish: CPU to start", sum(at_start.values()), "s")
    yield Figure(f"{DISHES} dishes: memory", DISHES * all_megabytes / 1000, "GB")
    yield Figure(f"{DISHES} dishes: CPU", DISHES * all_millicores / 1000, "cores")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    seconds = parser.parse_args().seconds
    objects = rendered("lab", CHART / "example-values.yaml", "--set=database.password=x")
    sets = (each for each in objects if each["kind"] == "StatefulSet")
    names = [each["metadata"]["name"].removeprefix("lab-") for each in sets]
    hosts = [f"lab-{name}" for name in (*names, "register")]
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(Path(folder), hosts, "lab-databaseds", ".lab.svc.cluster.local") as site,
    ):
        return report(figures(start(site, objects, names), seconds))


if __name__ == "__main__":
    sys.exit(main())
