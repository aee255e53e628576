"""A week's plot of five long histories in the console, from opening the link to the drawn lines."""

import argparse
import sys
import time

import numpy as np
import psutil
import tango

from benchmarks.bare import start_bare
from benchmarks.measure import Figure, cpu_seconds, report, temporary_site
from tests.console.browser import browsing, row, show
from tests.console.history import fill
from tests.console.serving import Console

ATTRIBUTES = 5
ROUNDS = 3
WEEK = 7 * 86400
PEAK = 10_000
# Each line must have its one-row peak and its one-row gap, and the browser must have painted it.
IS_DRAWN = f"""() => {{
    const lines = (document.getElementById("chart")?.data ?? []).filter((each) => each.meta);
    const isWhole = ({{ y }}) => y.includes({PEAK}) && y.slice(0, y.length * 0.9).includes(null);
    return lines.filter(isWhole).length === {ATTRIBUTES};
}}"""
PAINTED = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def processor_seconds(archiver, console):
    browser = [each for each in psutil.Process().children(True) if "chrom" in each.name()]
    return np.array(
        [cpu_seconds(archiver), cpu_seconds(console.process), sum(map(cpu_seconds, browser))]
    )


def figures(rows):
    with temporary_site() as site:
        _, source = start_bare(site, ATTRIBUTES)
        device, url = source.name(), f"sqlite://{site.folder}/archive.sqlite"
        names = [f"{device}/s{number}" for number in range(ATTRIBUTES)]
        for seed, name in enumerate(names):
            values = np.random.default_rng(seed).normal(size=rows).cumsum().tolist()
            values[rows // 3], values[rows // 2] = PEAK, None
            fill(url, site.full_name(name), time.time() - WEEK, WEEK / rows, values)
        site.add("Archiver", "benchmark/archiver/1", "archiver", DatabaseUrl=url, Include=names)
        archiver = site.start("archiver")
        site.proxy("benchmark/archiver/1", tango.DevState.ON)
        times, used, console = [], [], Console(site)
        with browsing(console.address) as page:
            for _ in range(ROUNDS):
                show(page, "overview")
                page.reload()  # so that the plotting library has to be loaded again
                row(page, f"device {device}").wait_for()
                before, began = processor_seconds(archiver, console), time.monotonic()
                show(page, "plot", names=",".join(names), span="7 d")
                while not page.evaluate(IS_DRAWN):
                    assert time.monotonic() < began + 60, "the lines lack their peaks or gaps"
                    time.sleep(0.05)
                page.evaluate(PAINTED)
                times.append(time.monotonic() - began)
                used.append(processor_seconds(archiver, console) - before)
    what = f"A week of {ATTRIBUTES} attributes, {rows:,} rows each"
    yield Figure(f"{what}: the first time", times[0], "s")
    yield Figure(f"{what}: the median of {ROUNDS}", np.median(times), "s", at_most=3)
    for who, seconds in zip(("Archiver", "console", "browser"), np.median(used, 0), strict=True):
        yield Figure(f"The {who}'s processor time for it", seconds, "s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of each attribute")
    sys.exit(report(figures(parser.parse_args().rows)))
