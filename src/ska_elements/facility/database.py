"""Reaching a Tango database by its address."""

import contextlib
from collections.abc import Iterator
from typing import Any

import tango

from ska_elements.model import ElementError
from ska_elements.runtime.database import explain


@contextlib.contextmanager
def connected(tango_host: str) -> Iterator[Any]:
    """Open `host:port`. Tango's failures in the block become one line that names the database."""
    host, _, port = tango_host.rpartition(":")
    try:
        db = tango.Database(host, int(port))
    except tango.DevFailed:
        raise ElementError("NoDatabase", f"no Tango database answers at {tango_host}") from None
    try:
        yield db
    except tango.DevFailed as error:
        raise ElementError("DatabaseError", f"{tango_host}: {explain(error)}") from None


def registered_devices(db: Any) -> list[str]:
    """List every device, running or not, in lower case."""
    return sorted(name.lower() for name in db.command_inout("DbGetDeviceWideList", "*"))
