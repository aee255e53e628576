"""The Archiver with each store: a steady load, its peak beside a bare subscriber's, and a plot."""

import argparse
import contextlib
import os
import subprocess
import sys
import time

import numpy as np
import tango

from benchmarks.bare import start_bare
from benchmarks.measure import (
    Counter,
    Figure,
    cpu_seconds,
    peak_megabytes,
    ratio,
    report,
    temporary_site,
)
from ska_elements.archive.database import connect
from ska_elements.archive.layout import layout_of
from ska_elements.archive.location import PASSWORD_VARIABLE, locate
from ska_elements.archive.schema import KIND_NAMED
from ska_elements.archive.spool import Batch
from ska_elements.archive.store import Store
from tests.harness import BIN, wait_until
from tests.mariadb import PASSWORD, Mariadb
from tests.postgresql import Postgresql

ATTRIBUTES = 100
RATE = 5000
ROUNDS = 3
DOUBLES = KIND_NAMED["scalar_devdouble_ro"]


def bare_peak(source, burst):
    with Counter(source, [f"s{number}" for number in range(ATTRIBUTES)]) as counter:
        start = time.monotonic()
        source.Push([0, burst])
        counter.wait(burst)
        return counter.count / (counter.last_at - start)


def emptied(database):
    table = layout_of(database).table(DOUBLES)
    is_postgresql = str(database.location).startswith("postgresql")
    database.run(f"TRUNCATE {table}" if is_postgresql else f"DELETE FROM {table}")
    return table


def miscounted(database, table, total):
    rows, distinct = database.one(f"SELECT COUNT(*), COUNT(DISTINCT value_r) FROM {table}")
    return (total - distinct) + (rows - distinct)


def load(source, database, rate, total):
    """Push events, and give the seconds until the last is stored and how many are not, once."""
    table = emptied(database)
    (last,) = database.one(
        "SELECT att_conf_id FROM att_conf WHERE name = ?", f"s{(total - 1) % ATTRIBUTES}"
    )
    latest = f"SELECT value_r FROM {table} WHERE att_conf_id = ? ORDER BY data_time DESC"
    start = time.monotonic()
    source.Push([rate, total])
    time.sleep(total / rate if rate else 0)
    with contextlib.suppress(AssertionError):
        wait_until(lambda: database.one(f"{latest} LIMIT 1", last) == (total,), 120)
    seconds = time.monotonic() - start
    return seconds, miscounted(database, table, total)


def load_with_a_kill(source, archiver, server, total):
    """Kill the database's server a third of the way, and count what is not stored once."""
    with contextlib.closing(connect(locate(server.url), writing=True)) as database:
        table = emptied(database)
    before = archiver.storedEvents
    source.Push([RATE, total])
    wait_until(lambda: archiver.storedEvents > before + total / 3, 120 + total / RATE)
    server.kill()
    time.sleep(total / RATE / 6)
    server.start()
    with contextlib.suppress(AssertionError):
        wait_until(lambda: archiver.storedEvents >= before + total, 120 + total / RATE, pause=0.5)
    with contextlib.closing(connect(locate(server.url))) as database:
        return miscounted(database, table, total)


def settle(archiver):
    wait_until(lambda: archiver.AttributeOkNumber == ATTRIBUTES)
    time.sleep(2)  # Subscriptions connect in the background, and are confirmed by a read.


def peaks(source, archiver, database, burst):
    """One burst for each in turn, since the machine's speed drifts."""
    seconds, wrong = load(source, database, 0, burst)
    archiver.Stop()
    time.sleep(2)  # It unsubscribes in the background.
    bare = bare_peak(source, burst)
    archiver.Start()
    settle(archiver)
    return wrong, burst / seconds, bare


def archiving(site, source, store, url, options, server=None):
    name = f"benchmark/archiver/{store.lower()}"
    site.add("Archiver", name, server=store, DatabaseUrl=url, Include=f"{source.name()}/s*")
    site.configure(name, Exclude="*/stat*")
    process, total = site.start(store), round(RATE * options.seconds)
    archiver = site.proxy(name, tango.DevState.ON)
    settle(archiver)
    if server:
        wait_until(
            lambda: archiver.storedEvents >= ATTRIBUTES and not archiver.AttributePendingNumber
        )
        wrong = load_with_a_kill(source, archiver, server, total)
        yield Figure(f"{store}: lost or doubled of {total:,}, its server killed", wrong, at_most=0)
    with contextlib.closing(connect(locate(url), writing=True)) as database:
        before = cpu_seconds(process)
        seconds, wrong = load(source, database, RATE, total)
        used = cpu_seconds(process) - before
        yield Figure(f"{store}: lost or doubled of {total:,} at {RATE:,}/s", wrong, at_most=0)
        yield Figure(f"{store}: lag at the end", seconds - options.seconds, "s")
        yield Figure(f"{store}: the Archiver's CPU", 100 * used / seconds, "%")
        rounds = [peaks(source, archiver, database, options.burst) for _ in range(ROUNDS)]
    memory = peak_megabytes(process)
    process.stop()
    wrong = sum(each[0] for each in rounds)
    _, ours, bare = sorted(rounds, key=lambda each: each[1] / each[2])[ROUNDS // 2]
    yield Figure(f"{store}: lost or doubled in bursts of {options.burst:,}", wrong, at_most=0)
    yield Figure(f"{store}: peak, until committed", ours, "events/s")
    yield Figure(f"{store}: peak of a bare subscriber", bare, "events/s")
    least = 0.9 if store == "SQLite" else 0.8
    yield ratio(f"{store}: peak / bare, the median round", ours, bare, "events/s", at_least=least)
    yield Figure(f"{store}: the Archiver's most memory", memory, "MB")


def plotting(folder, store, url, rows):
    name, start = "tango://benchmark:1/a/long/history/value", time.time() - rows
    values = np.random.default_rng(0).normal(size=rows).cumsum().tolist()
    with contextlib.closing(connect(locate(url), writing=True)) as database:
        filler = Store(database, "filler", lambda name: None)
        for first in range(0, rows, 50_000):
            numbered = enumerate(values[first : first + 50_000], first)
            entries = [(DOUBLES.id, start + n, start + n, v, None, 0, "") for n, v in numbered]
            filler.write({first + 1: Batch({name: entries}, entries[-1][1])})
    command = [BIN / "ska-elements", "archive", "plot", name, "--database", url]
    command += ["--since", str(start), "-o", folder / f"{store}.png"]
    times = []
    for _ in range(3):
        began = time.monotonic()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        times.append(time.monotonic() - began)
    yield Figure(f"{store}: `archive plot` of {rows:,} rows", np.median(times), "s", at_most=2)


def figures(options):
    os.environ[PASSWORD_VARIABLE] = PASSWORD
    with temporary_site() as site:
        _, source = start_bare(site, ATTRIBUTES)
        servers = {
            "SQLite": contextlib.nullcontext(),
            "MariaDB": Mariadb(site.folder / "mariadb"),
            "PostgreSQL": Postgresql(site.folder / "postgresql", fsync=True),
        }
        for store in options.store or servers:
            with servers[store] as server:
                url = server.url if server else f"sqlite://{site.folder}/archive.sqlite"
                to_kill = server if store == "PostgreSQL" else None
                yield from archiving(site, source, store, url, options, to_kill)
                yield from plotting(site.folder, store, url, options.rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of steady load")
    parser.add_argument("--burst", type=int, default=150_000, help="events for the peak")
    parser.add_argument("--rows", type=int, default=1_000_000, help="to plot")
    parser.add_argument("--store", action="append", choices=["SQLite", "MariaDB", "PostgreSQL"])
    sys.exit(report(figures(parser.parse_args())))
