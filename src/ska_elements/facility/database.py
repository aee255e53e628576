"""Reaching a Tango database by its address."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import tango

from ska_elements.model import ElementError
from ska_elements.parsing.names import aliases_from
from ska_elements.runtime.aliases import look_up_alias
from ska_elements.runtime.database import explain, open_database
from ska_elements.runtime.proxies import device_proxy


@contextlib.contextmanager
def connected(tango_host: str) -> Iterator[Any]:
    """Open a TANGO_HOST. Tango's failures in the block become one line that names the database."""
    try:
        db = open_database(tango_host)
    except tango.DevFailed:
        raise ElementError("NoDatabase", f"no Tango database answers at {tango_host}") from None
    try:
        yield db
    except tango.DevFailed as error:
        raise ElementError("DatabaseError", f"{tango_host}: {explain(error)}") from None


def aliases_in(tango_host: str) -> contextlib.AbstractContextManager[None]:
    """Look aliases up in this database, whatever TANGO_HOST is."""
    return aliases_from(lambda kind, alias, other: look_up_alias(kind, alias, other or tango_host))


def wait_for_database(tango_host: str, seconds: float) -> None:
    """Return when the database answers, or the time is up."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(ElementError), connected(tango_host) as db:
            db.get_info()
            return
        time.sleep(0.5)


def proxy(db: Any, device: str) -> Any:
    """Connect to a device of this database, whatever TANGO_HOST is, or to one named in full."""
    return device_proxy(device, f"{db.get_db_host()}:{db.get_db_port()}" if db else "")


def is_running(db: Any, device: str) -> bool:
    try:
        proxy(db, device).ping()
    except tango.DevFailed:
        return False
    return True


def registered_devices(db: Any) -> list[str]:
    """List every device, running or not, in lower case."""
    return sorted(name.lower() for name in db.command_inout("DbGetDeviceWideList", "*"))
