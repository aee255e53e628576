"""Reaching a Tango database by its address."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import tango

from ska_elements.model import ElementError
from ska_elements.runtime.database import explain, open_database


@contextlib.contextmanager
def connected(tango_host: str) -> Iterator[Any]:
    """Open `host:port`. Tango's failures in the block become one line that names the database."""
    host, _, port = tango_host.rpartition(":")
    try:
        db = open_database(host, int(port))
    except tango.DevFailed:
        raise ElementError("NoDatabase", f"no Tango database answers at {tango_host}") from None
    try:
        yield db
    except tango.DevFailed as error:
        raise ElementError("DatabaseError", f"{tango_host}: {explain(error)}") from None


def wait_for_database(tango_host: str, seconds: float) -> None:
    """Return when the database answers, or the time is up."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(ElementError), connected(tango_host) as db:
            db.get_info()
            return
        time.sleep(0.5)


def proxy(db: Any, device: str) -> Any:
    """Connect to a device of this database, whatever TANGO_HOST is."""
    return tango.DeviceProxy(f"tango://{db.get_db_host()}:{db.get_db_port()}/{device}")


def is_running(db: Any, device: str) -> bool:
    try:
        proxy(db, device).ping()
    except tango.DevFailed:
        return False
    return True


def registered_devices(db: Any) -> list[str]:
    """List every device, running or not, in lower case."""
    return sorted(name.lower() for name in db.command_inout("DbGetDeviceWideList", "*"))
