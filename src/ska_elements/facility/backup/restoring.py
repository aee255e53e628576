"""Unpacks a backup into a folder from which `up` can run it."""

import contextlib
import fcntl
import math
import shutil
import sqlite3
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ska_elements.alarms.journal.uptime import note_backup
from ska_elements.archive.location import File
from ska_elements.archive.spool import RESTORED, Batch, Spool
from ska_elements.archive.times import MICROSECONDS
from ska_elements.facility.backup import database, manifest
from ska_elements.facility.backup.manifest import DATABASE, FACILITY, FILES, STATE, Manifest, is_url
from ska_elements.facility.writer import as_yaml
from ska_elements.model import ElementError

_LONGEST_MANIFEST = 64 * 2**20
_BAD = (OSError, ValueError, EOFError, RuntimeError, sqlite3.Error, zipfile.BadZipFile, zlib.error)


def unpack(backup: Path, folder: Path) -> Manifest:
    """Fill an absolute folder that is new or empty. After a failure it is as it was."""
    if max(str(folder)) > "\xff":
        raise ElementError("BadFolder", f"Tango stores only Latin-1, so it cannot store {folder}")
    try:
        with zipfile.ZipFile(backup) as archive, contextlib.ExitStack() as undo:
            found = _manifest(archive)
            _claim(folder, undo)
            size = sum(archive.getinfo(name).file_size for name in found.files)
            if size > shutil.disk_usage(folder).free:
                raise OSError(f"it needs {size / 1e6:,.0f} MB, which {folder} does not have")
            for name in found.files:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with archive.open(name) as source, (folder / name).open("xb") as target:
                    shutil.copyfileobj(source, target)
            _settle(found, folder)
            undo.pop_all()
    except _BAD as error:
        raise ElementError("RestoreFailed", f"{backup} was not restored: {error}") from None
    return found


def is_original_running(found: Manifest) -> bool:
    """Whether `up` runs on this machine in the state folder that was copied."""
    with contextlib.suppress(OSError), open(f"{found.state}/lock", "rb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _manifest(archive: zipfile.ZipFile) -> Manifest:
    names = set(archive.namelist())
    if manifest.NAME not in names:
        raise ValueError("`ska-elements backup` did not write it")
    with archive.open(manifest.NAME) as file:
        found = Manifest.parse(file.read(_LONGEST_MANIFEST))
    if missing := {*found.files} - names:
        raise ValueError(f"it lacks {min(missing)}")
    return found


def _claim(folder: Path, undo: contextlib.ExitStack) -> None:
    if not folder.exists():
        folder.mkdir()
        undo.callback(folder.rmdir)
    elif any(each.name != "lost+found" for each in folder.iterdir()):
        raise OSError(f"{folder} is not empty; choose a new folder")
    for name in (STATE, FILES):
        (folder / name).mkdir()
        undo.callback(shutil.rmtree, folder / name)
    undo.callback((folder / FACILITY).unlink, missing_ok=True)


def _settle(found: Manifest, folder: Path) -> None:
    """Lead every path into the folder, and end the histories where the backup does."""
    changes = {
        text: str(File(folder / place) if is_url(text) else folder / place)
        for text, place in found.places.items()
    }
    if found.has_database:
        database.change_values(folder / STATE / DATABASE, changes)
    for name in found.files:
        if name.endswith(".alarms.sqlite"):
            note_backup(folder / name)
        elif name.endswith(".spool"):
            with contextlib.closing(Spool(folder / name, 0)) as spool:
                last = spool.newest
                # The archive's copy is the later, and this machine's clock may be behind.
                spool.newest = max(spool.newest, math.ceil(found.taken * MICROSECONDS))
                spool.put(Batch({}, found.taken, RESTORED, last), 0)
    # Last, so that a folder that was left half filled cannot be run.
    head = "# Written by `ska-elements restore`. The files that it was made from are in files/.\n"
    (folder / FACILITY).write_text(head + as_yaml(_changed(found.facility, changes)), "utf-8")


def _changed(data: Any, changes: Mapping[str, str]) -> Any:
    if isinstance(data, dict):
        return {key: _changed(value, changes) for key, value in data.items()}
    return [changes.get(line, line) for line in data] if isinstance(data, list) else data
