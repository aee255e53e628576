"""A Tango database and real devices, which last as long as one trial."""

import os

from benchmarks.limits import server
from benchmarks.limits.trials import AT_END, Served, scratch
from tests.harness import Site

NAME = "a/b/c"
PATIENCE = 300


def new_site():
    site = AT_END.enter_context(Site(scratch()))
    os.environ["TANGO_HOST"] = site.tango_host
    return site


def served(site, kind, size=0, **settings):
    site.add(kind, NAME, **settings)
    process, proxy = site.start(module=server.__name__), site.proxy(NAME)
    proxy.set_timeout_millis(1000 * PATIENCE)
    return Served(process.pid, proxy, size)


def new_rig(size=0):
    return served(new_site(), "Overdone", size)


def log_fields(count):
    """The argument of a Logger's `Log`, with that many records."""
    return ["1700000000000", "ERROR", "x/y/z", "text", "", ""] * count
