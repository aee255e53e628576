"""Finds an element's files from its properties."""

import contextlib
import glob
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ska_elements.archive.location import File, parse_url
from ska_elements.devices.element.state_files import default_state_directory, state_prefix
from ska_elements.facility.backup.manifest import FILES, STATE
from ska_elements.facility.check import declared_by
from ska_elements.facility.description import Device, Facility
from ska_elements.facility.passwords import DATABASE_URL, may_archive
from ska_elements.facility.paths import STATE_DIRECTORY
from ska_elements.parsing import values
from ska_elements.runtime.server.settings import Setting

# SQLite's own, room held for a full disk, and half-written ones. A journal's .lock counts its
# commits, so a later one than the journal's copy would tell of a loss.
_NOT_KEPT = re.compile(r".*(-wal|-shm|-journal|[.-]reserve|\.lock|\.new)")


def state_directory(facility: Facility, device: Device) -> Path | None:
    """Give the folder that a device's properties name."""
    text = "".join(facility.given(device, STATE_DIRECTORY)).strip()
    return _normal(values.path(text)) if text else None


def keeps_files(device: Device) -> bool:
    return STATE_DIRECTORY in (declared_by(device.own_class) or ())


def own_files(facility: Facility, device: Device) -> Iterator[Path]:
    """List what a device has stored. The folder may be shared with other facilities."""
    folder = state_directory(facility, device) or default_state_directory()
    with contextlib.suppress(FileNotFoundError):
        os.listdir(folder)  # since glob would take a closed folder for an empty one
    for file in sorted(folder.glob(f"{glob.escape(state_prefix(device.name.text))}*")):
        if file.is_file() and not _NOT_KEPT.fullmatch(file.name):
            yield file


class Contents:
    """What belongs in a backup, and what does not."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self.named: dict[str, Path] = {}
        """The files and folders that properties name, by the property's value."""
        self.files: set[Path] = set()
        self.archives: set[str] = set()
        self.left_out: set[str] = set()

    def add(self, facility: Facility) -> None:
        for device in facility.devices:
            for name, declared in (declared_by(device.own_class) or {}).items():
                if isinstance(declared, Setting) and declared.parse is values.path:
                    for text in filter(str.strip, facility.given(device, name)):
                        self._add_path(name, declared, text)
            if may_archive(device.own_class):
                for text in filter(str.strip, facility.given(device, DATABASE_URL)):
                    self._add_archive(text)
            if keeps_files(device):
                self.files.update(own_files(facility, device))

    def places(self) -> dict[Path, str]:
        """Lay everything out as it is, so that a relative path between two files still holds."""
        paths = {*self.files, *self.named.values()}
        others = [each.parent for each in paths if not each.is_relative_to(self._state)]
        root = Path(os.path.commonpath(others or [self._state]))
        return {
            each: str(STATE / each.relative_to(self._state))
            if each.is_relative_to(self._state)
            else str(FILES / each.relative_to(root))
            for each in paths
        }

    def _add_path(self, name: str, declared: Setting[Any], text: str) -> None:
        path = _normal(values.path(text.strip()))
        if name == "ReplayFile":
            self.left_out.add(f"the recording {path}")
            return
        self.named[text] = path
        if name == "RecordDirectory":
            self.left_out.add(f"the recordings in {path}")
        elif path.is_file():
            self.files.add(path)
            self.files.update(map(_normal, declared.includes(path)))
        elif name != STATE_DIRECTORY:
            self.left_out.add(f"{name} {path}, which is no file")

    def _add_archive(self, url: str) -> None:
        try:
            location = parse_url(url)
        except ValueError:
            return  # Another program's property, or a mistake that leaves its Archiver in FAULT.
        if isinstance(location, File):
            path = self.named[url] = _normal(location.path)
            self.files.update([path] * path.exists())
        else:
            self.archives.add(str(location))


def _normal(path: Path) -> Path:
    return Path(os.path.abspath(path))
