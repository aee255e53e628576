"""Disk space that the journal holds back for the day when the disk is full."""

import contextlib
import os
import shutil
from pathlib import Path

SIZE = 8 * 2**20
STEP = 128 * 2**10
_SPARE = 4 * STEP
"""With less free space than this a disk counts as full."""


class Reserve:
    """A file that is given back a step at a time, so that whatever filled the disk gets little."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._size = self._whole = 0
        self.is_in_use = False
        """Whether the disk is full, or has not had room for the whole reserve since."""

    @property
    def is_low(self) -> bool:
        return self.is_in_use and self._size < self._whole / 2

    @property
    def warning(self) -> str:
        if not self.is_in_use:
            return ""
        left = "is more than half used, and kept for operators' actions and alarms' states"
        return f"the disk is full; the journal's reserve {left if self.is_low else 'is in use'}"

    def replenish(self) -> None:
        """Take what is missing, as far as the disk has room for it and some to spare."""
        with contextlib.suppress(OSError):  # The write that follows reports a bad disk.
            disk = shutil.disk_usage(self._path.parent)
            self._size = self._path.stat().st_size if self._path.exists() else 0
            self._whole = min(SIZE, disk.total // 8)
            room = disk.free - _SPARE
            self.is_in_use = bool(disk.total) and room < max(0, self._whole - self._size)
            if self._size < (size := min(self._whole, self._size + room)):
                with self._path.open("ab") as file:
                    os.posix_fallocate(file.fileno(), 0, size)
                self._size = size

    def release(self) -> bool:
        """Free one step if the disk is full, and say whether that was done."""
        with contextlib.suppress(OSError):
            if shutil.disk_usage(self._path.parent).free < _SPARE:
                self.is_in_use = True
                if self._size:
                    self._size = max(0, self._size - STEP)
                    os.truncate(self._path, self._size)
                    return True
        return False
