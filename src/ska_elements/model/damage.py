"""Finds damage in an SQLite file that merely opening it would pass over."""

import contextlib
import sqlite3
from collections.abc import Collection
from pathlib import Path


def find_damage(file: Path, tables: Collection[str] = ()) -> str:
    """Say why a file that exists cannot be trusted, or nothing. It must have these tables."""
    try:
        if not file.exists():
            return ""
        if not file.stat().st_size:
            return "it is empty"
        with contextlib.closing(sqlite3.connect(file, timeout=1)) as connection:
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                return f"it is damaged: {verdict.splitlines()[-1]}"
            # SQLite fills a last page that was cut short with zeros, and may not notice.
            (page,) = connection.execute("PRAGMA page_size").fetchone()
            if file.stat().st_size % page:
                return "it has been cut short"
            present = {row[0] for row in connection.execute("SELECT name FROM sqlite_master")}
    except sqlite3.Error as error:
        return str(error)
    except OSError as error:
        return error.strerror or str(error)
    return next((f"it lacks the table {name}" for name in tables if name not in present), "")
