"""The file of the embedded Tango database, while its server is not running."""

import contextlib
from pathlib import Path

from ska_elements.facility.redaction import has_password
from ska_elements.storage import sqlite

TABLES = ("device", "property", "property_device", "property_attribute_device")


def erase_passwords(file: Path, outdated: set[str]) -> None:
    """Clear a DatabaseUrl's password from the file's history and its unused pages.

    `outdated` names, in lower case, the devices and classes whose present URL may go too.
    """
    if not file.exists() or not has_password(file.read_bytes().decode("latin-1")):
        return
    with contextlib.closing(sqlite.connect(file, timeout=5)) as connection:
        connection.create_function("has_password", 1, lambda value: has_password(str(value)))
        secret = "lower(name) = 'databaseurl' AND has_password(value)"
        for kind in ("device", "class"):
            connection.execute(f"DELETE FROM property_{kind}_hist WHERE {secret}")
            connection.executemany(
                f"DELETE FROM property_{kind} WHERE {secret} AND lower({kind}) = ?",
                [(owner,) for owner in outdated],
            )
        connection.execute("VACUUM")
