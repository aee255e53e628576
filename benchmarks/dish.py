"""What the example dish costs while idle, with its simulators and database, in one server or two.

Only the servers and the database count. `up`, which starts them, is shown beside them.
"""

import argparse
import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil
import yaml
from tango import DevState

from benchmarks.measure import Figure, cpu_seconds, report
from ska_elements.model import HealthState
from tests.facility.launched import Launched, children
from tests.harness import ROOT, wait_until

SETTLING = 30
ONE_SERVER = "MidServer/d0001"


def facility_file(folder, apart):
    dish = yaml.safe_load((ROOT / "tango_db/mid-d0001.yaml").read_text())
    for device in dish["devices"].values():
        device["server"] = "alarms" if device["class"] in apart else ONE_SERVER
    path = Path(folder) / "dish.yaml"
    path.write_text(yaml.safe_dump(dish).replace("simulationMode: true", "simulationMode: TRUE"))
    return path


def figures(label, apart, seconds, millicores=None, megabytes=None):
    with tempfile.TemporaryDirectory() as folder, Launched(folder) as site:
        up = site.launch("up", facility_file(folder, apart))
        master = site.proxy("mid_d0001/elt/master", DevState.STANDBY)
        wait_until(lambda: master.healthState == HealthState.OK)
        master.On()
        site.proxy("mid_d0001/receiver/5", DevState.ON)
        time.sleep(SETTLING)
        processes = children(up) | {"up": psutil.Process(up.pid)}
        before, began = {n: cpu_seconds(p) for n, p in processes.items()}, time.monotonic()
        time.sleep(seconds)
        scale = 1000 / (time.monotonic() - began)
        cpu = {name: scale * (cpu_seconds(p) - before[name]) for name, p in processes.items()}
        memory = {name: p.memory_full_info().pss / 1e6 for name, p in processes.items()}
        assert master.healthState == HealthState.OK
        up.stop(signal.SIGINT)
    for what, values, unit, most in (
        ("CPU", cpu, "millicores", millicores),
        ("memory (PSS)", memory, "MB", megabytes),
    ):
        beside = values.pop("up")
        yield Figure(f"{label}: {what}", sum(values.values()), unit, at_most=most)
        yield from (Figure(f"  of which {name}", value, unit) for name, value in values.items())
        yield Figure("  and `up` itself", beside, unit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    seconds = parser.parse_args().seconds
    one = figures("one server", (), seconds, millicores=25, megabytes=120)
    return report([*one, *figures("alarms apart", ("AlarmHandler",), seconds)])


if __name__ == "__main__":
    sys.exit(main())
