"""The centre against many elements: how soon it is ready, what it costs idle, and its console.

Each element is a master, an AlarmHandler, a Logger and a TelModel. They share a few servers, each
with a database of its own.
"""

import argparse
import contextlib
import statistics
import sys
import time

from benchmarks.facilities import (
    PATIENCE,
    Centre,
    Facility,
    eventually,
    for_each,
    run_contained,
    usage,
)
from benchmarks.measure import Figure, cpu_seconds
from ska_elements.model import HealthState
from tests.console.browser import browsing, row
from tests.console.serving import Console
from tests.postgresql import Postgresql

CLASSES = {
    "master": "ElementMaster",
    "alarms": "AlarmHandler",
    "logger": "Logger",
    "telmodel": "TelModel",
}
SETTLING = 15


def start_elements(site, domains):
    devices = {
        f"{domain}/elt/{name}": {"class": kind, "server": domains[0], "adminMode": "ONLINE"}
        for domain in domains
        for name, kind in CLASSES.items()
    }
    for domain in domains:
        rule = f"tag=Failed;formula={domain}/elt/master/healthState == 2;priority=high;message=Down"
        devices[f"{domain}/elt/alarms"]["properties"] = {"Rules": [rule]}
        devices[f"{domain}/elt/master"]["properties"] = {"Children": [f"{domain}/elt/telmodel"]}
    site.start_database()
    site.register({"version": 1, "facility": domains[0].upper(), "devices": devices})
    site.start_servers()
    for master in (site.proxy(f"{domain}/elt/master") for domain in domains):
        eventually(lambda m=master: m.healthState == HealthState.OK, master.name())
    return [site.full_name(f"{domain}/elt/master") for domain in domains]


def idle(centre, seconds):
    groups = {name.rpartition("-")[2]: [each] for name, each in centre.servers.items()}
    time.sleep(SETTLING)
    used = usage(groups | {"database": [centre.database_process]}, seconds)
    cpu = sum(each.millicores for each in used.values())
    yield Figure("idle CPU", cpu, "millicores", at_most=250)
    yield Figure("memory (PSS)", sum(each.pss for each in used.values()), "MB")
    for name, each in used.items():
        yield from each.figures(f"  {name}")
    yield Figure("complaints after idling", len(centre.complaints()), at_most=0)


def overview(centre, domains):
    began, console, delays = time.monotonic(), Console(centre), []
    with browsing(console.address) as page:
        for domain in domains:
            page.locator(f'#elements .tile[id$="{domain}"]').wait_for(timeout=1000 * PATIENCE)
        yield Figure("console's start, until it shows every element", time.monotonic() - began, "s")
        for domain in domains[:: len(domains) // 9]:
            began = time.monotonic()
            row(page, f"element {domain}").click()
            page.get_by_text(f"Only the element {domain}.").wait_for()
            delays.append(time.monotonic() - began)
    yield Figure("overview, a click on an element: p50", statistics.median(delays), "s", at_most=1)
    yield Figure("overview, a click on an element: slowest", max(delays), "s", at_most=3)


def figures(folder, options):
    domains = [f"mid_d{number:04}" for number in range(1, options.elements + 1)]
    groups = [domains[first :: options.servers] for first in range(options.servers)]
    with contextlib.ExitStack() as stack:
        postgresql = stack.enter_context(Postgresql(folder / "postgresql", data_in=folder))
        sites = {stack.push(Facility(folder / group[0])): group for group in groups if group}
        started = for_each(lambda site: start_elements(site, sites[site]), sites)
        centre = stack.enter_context(Centre(folder / "centre"))
        masters = [each for some in started for each in some]
        centre.register_for(masters, "Failed", postgresql.url)
        began = time.monotonic()
        centre.start_servers()
        times = centre.wait_until_ready()
        yield Figure(f"ready for {len(domains)} elements", time.monotonic() - began, "s", 60)
        yield from (Figure(f"  {name} alone", at - began, "s") for name, at in times.items())
        yield Figure("start: CPU", sum(map(cpu_seconds, centre.servers.values())), "s")
        yield Figure("attributes archived", centre.devices["archiver"].AttributeNumber)
        yield from idle(centre, options.idle)
        yield from overview(centre, domains)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", type=int, default=197)
    parser.add_argument("--servers", type=int, default=8, help="that the elements share")
    parser.add_argument("--idle", type=float, default=40, help="seconds; two rounds of reads")
    options = parser.parse_args()
    if options.elements < 9:
        parser.error("the overview shows no tiles for fewer than 9 elements")
    return run_contained(figures, options)


if __name__ == "__main__":
    sys.exit(main())
