"""Takes a backup.

Nothing is paused, so the order makes the copies agree. A device compares its file with a marker in
the Tango database, and the file may be the later of the two but not the earlier. An archive may
have more than its spool has handed over, since it knows each batch's number, but not less.
"""

import contextlib
import os
import shutil
import sqlite3
import tempfile
import time
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from ska_elements.archive.disk import Space
from ska_elements.devices.element.state_files import default_state_directory
from ska_elements.facility.backup import database, manifest
from ska_elements.facility.backup.contents import Contents, keeps_files, state_directory
from ska_elements.facility.backup.copying import copy_database, copy_locked_database
from ska_elements.facility.backup.manifest import DATABASE, STATE, Manifest, is_url
from ska_elements.facility.description import Facility
from ska_elements.facility.passwords import without_passwords
from ska_elements.facility.paths import with_state_directory
from ska_elements.facility.redaction import has_password
from ska_elements.facility.writer import class_entries, device_entry
from ska_elements.model import ElementError
from ska_elements.parsing.text import read_text

_ATTEMPTS = 20
_WITH_DATABASE = (".json", ".telmodel.sqlite")
"""Small files that have to agree with the Tango database both ways, as with a booking."""


def take(facility: Facility, file: Path, state: Path, output: Path, db: Any = None) -> Manifest:
    """Write a backup whole or not at all. `db` is the site's database, if `state` has none."""
    if os.path.lexists(output):
        raise ElementError("Exists", f"{output} exists; choose another name, or remove it")
    if not db and not (state / DATABASE).is_file():
        advice = "give the --state-dir that `up` has, or a site's database as --tango-host"
        raise ElementError("NoState", f"there is no {state / DATABASE}; {advice}")
    try:
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=output.parent) as name:
            found = _Backup(without_passwords(facility), file, state, Path(name)).copy(db)
            _pack(found, Path(name), output)
    except (OSError, ValueError, sqlite3.Error) as error:
        raise ElementError("BackupFailed", f"{output} was not written: {error}") from None
    return found


class _Backup:
    def __init__(self, facility: Facility, file: Path, state: Path, folder: Path) -> None:
        self._facility, self._state, self._folder = facility, state, folder
        self._file = Path(os.path.abspath(file))
        self._database = folder / STATE / DATABASE

    def copy(self, db: Any) -> Manifest:
        facility = with_state_directory(self._facility, self._state, db)
        if db:
            contents = self._survey(facility)
            contents.left_out.add("the site's Tango database, with the modes and bookings")
            places = contents.places()
            self._copy_files(contents, places, with_database=True)
        else:
            contents, places = self._copy_with_database(facility)
        self._copy_files(contents, places, with_database=False)
        copies = (each for each in self._folder.rglob("*") if each.is_file())
        return Manifest(
            time.time(),
            str(self._state),
            _as_data(facility if db else self._facility),
            {text: places[path] for text, path in contents.named.items()},
            sorted(str(each.relative_to(self._folder)) for each in copies),
            sorted(contents.archives),
            sorted([*contents.left_out, *(f"the archive {url}" for url in contents.archives)]),
        )

    def _copy_with_database(self, facility: Facility) -> tuple[Contents, dict[Path, str]]:
        original = self._state / DATABASE
        for _ in range(_ATTEMPTS):
            shutil.rmtree(self._folder)
            self._folder.mkdir(0o700)
            self._database.parent.mkdir()
            copy_database(original, self._database)
            held = database.registered(self._database)
            homeless = [d for d in held.devices if keeps_files(d) and not state_directory(held, d)]
            folders = dict.fromkeys((d.name.text for d in homeless), default_state_directory())
            database.detach(self._database, folders)
            held = database.registered(self._database)
            self._compare(facility, held)
            contents = self._survey(facility, held)
            places = contents.places()
            self._copy_files(contents, places, with_database=True)
            if database.memorized(original) == database.memorized(self._database):
                return contents, places
        raise OSError("modes or bookings keep changing; try again")

    def _compare(self, facility: Facility, held: Facility) -> None:
        """Restoring runs the file, which would remove or misplace what it does not describe."""
        wanted = {d.name.text.lower(): state_directory(facility, d) for d in facility.devices}
        there = {d.name.text.lower(): state_directory(held, d) for d in held.devices}
        differing = {
            n for n, folder in wanted.items() if n not in there or folder not in (None, there[n])
        }
        differing |= database.listed_devices(self._database) - wanted.keys()
        if differing:
            cause = f"{min(differing)} differs between {self._file.name} and {self._state}"
            raise ValueError(f"{cause}; give the file and the values that run there")

    def _survey(self, *facilities: Facility) -> Contents:
        contents = Contents(self._state)
        for facility in facilities:
            contents.add(facility)
        if has_password(read_text(self._file)):
            contents.left_out.add(f"{self._file.name} as it was written, since it holds a password")
        else:
            contents.files.add(self._file)
        size = 0
        for each in contents.files:
            with contextlib.suppress(FileNotFoundError):
                size += each.stat().st_size
        # An element on the same disk must not be left without room.
        if 2 * size > Space.of(self._folder).room:
            raise OSError(f"it needs up to {2 * size / 1e6:,.0f} MB, which that disk cannot spare")
        return contents

    def _copy_files(self, contents: Contents, places: dict[Path, str], with_database: bool) -> None:
        archives = {path for text, path in contents.named.items() if is_url(text)}
        chosen = (f for f in contents.files if f.name.endswith(_WITH_DATABASE) == with_database)
        for file in sorted(chosen, key=lambda file: (file.suffix != ".spool", file)):
            (target := self._folder / places[file]).parent.mkdir(parents=True, exist_ok=True)
            if file.suffix == ".spool":
                copy_locked_database(file, target)
            elif file.suffix == ".sqlite" or file in archives:
                copy_database(file, target)
            else:
                try:
                    shutil.copyfile(file, target)
                except FileNotFoundError:
                    contents.left_out.add(f"{file}, which went away meanwhile")


def _as_data(facility: Facility) -> dict[str, Any]:
    devices = {}
    for device in facility.devices:
        given = tuple(each for each in device.properties if not each.is_implied)
        entry = device_entry(replace(device, properties=given))
        devices[device.name.text] = {"server": device.server, **entry}
    parts = {"external": list(facility.external), "classes": class_entries(facility)}
    filled = {key: part for key, part in parts.items() if part}
    return {"facility": facility.name, **filled, "devices": devices}


def _pack(found: Manifest, folder: Path, output: Path) -> None:
    packed = folder / "packed"
    packed.touch(0o600)
    with packed.open("wb") as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(manifest.NAME, found.dump())
            for name in found.files:
                archive.write(folder / name, name)
        file.flush()
        os.fsync(file.fileno())
    output.touch(0o600, exist_ok=False)  # which fails if it has appeared meanwhile
    packed.replace(output)
