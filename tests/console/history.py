"""Long histories, put into an archive before its Archiver starts."""

import contextlib

from ska_elements.archive.database import connect
from ska_elements.archive.location import locate
from ska_elements.archive.schema import KIND_NAMED
from ska_elements.archive.spool import Batch
from ska_elements.archive.store import Store

_DOUBLES = KIND_NAMED["scalar_devdouble_ro"].id
_AT_ONCE = 50_000


def fill(url, name, start, step, values):
    """Store values under a full name, `step` seconds apart. None is a gap."""
    with contextlib.closing(connect(locate(url), writing=True)) as database:
        store = Store(database, f"filler of {name}", lambda name: None)
        for first in range(0, len(values), _AT_ONCE):
            entries = [
                (_DOUBLES, start + n * step, start + n * step, v, None, int(v is None), "")
                for n, v in enumerate(values[first : first + _AT_ONCE], first)
            ]
            store.write({first + 1: Batch({name: entries}, entries[-1][1])})
