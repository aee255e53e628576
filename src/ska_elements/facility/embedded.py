"""The file of the embedded Tango database, while its server is not running."""

import contextlib
import sqlite3
from pathlib import Path

from ska_elements.facility.redaction import has_password

_NEEDED = {"device", "property", "property_device", "property_attribute_device"}


def find_damage(file: Path) -> str:
    """Say why the file cannot be trusted, or nothing. Its server would start on many such files."""
    try:
        if not file.exists():
            return ""
        if not file.stat().st_size:
            return "it is empty"
        with contextlib.closing(sqlite3.connect(file)) as connection:
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                return str(verdict).splitlines()[-1]
            # SQLite fills a last page that was cut short with zeros, and may not notice.
            (page,) = connection.execute("PRAGMA page_size").fetchone()
            if file.stat().st_size % page:
                return "it has been cut short"
            tables = {row[0] for row in connection.execute("SELECT name FROM sqlite_master")}
    except sqlite3.Error as error:
        return str(error)
    except OSError as error:
        return error.strerror or str(error)
    return "" if tables >= _NEEDED else "it lacks the tables of a Tango database"


def erase_passwords(file: Path, outdated: set[str]) -> None:
    """Clear a DatabaseUrl's password from the file's history and its unused pages.

    `outdated` names, in lower case, the devices and classes whose present URL may go too.
    """
    if not file.exists() or not has_password(file.read_bytes().decode("latin-1")):
        return
    with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as connection:
        connection.create_function("has_password", 1, lambda value: has_password(str(value)))
        secret = "lower(name) = 'databaseurl' AND has_password(value)"
        for kind in ("device", "class"):
            connection.execute(f"DELETE FROM property_{kind}_hist WHERE {secret}")
            connection.executemany(
                f"DELETE FROM property_{kind} WHERE {secret} AND lower({kind}) = ?",
                [(owner,) for owner in outdated],
            )
        connection.execute("VACUUM")
