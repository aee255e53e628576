"""Room on a disk: when to warn, and how much to leave to others, above all the alarm journal."""

import contextlib
import os
import shutil
from collections import deque
from pathlib import Path
from typing import NamedTuple

_LOW_SHARE = 0.1
_RESERVED_SHARE = 0.05
_RESERVE_RANGE = 32 * 10**6, 10**9
_DAY = 86400
_SETTLING, _SHORTEST_SPAN, _WINDOW = 10, 20, 600
_BALLAST = 8 * 10**6


class Space(NamedTuple):
    """Bytes of one disk, as `df` counts them."""

    free: int
    total: int

    @classmethod
    def of(cls, folder: Path) -> "Space":
        usage = shutil.disk_usage(folder)
        return cls(usage.free, usage.used + usage.free)

    @property
    def percent_used(self) -> float:
        """A whole number, rounded up as `df` does."""
        return float(100 - 100 * self.free // max(self.total, 1))

    @property
    def reserve(self) -> int:
        """What an Archiver leaves free."""
        least, most = _RESERVE_RANGE
        return min(max(least, round(self.total * _RESERVED_SHARE)), most, self.total // 4)

    @property
    def room(self) -> int:
        """What an Archiver may still take. It is negative inside the reserve."""
        return self.free - self.reserve

    @property
    def log_size(self) -> int:
        """How large SQLite's write-ahead log may grow: emptying it can take as much again."""
        return min(4 * 10**6, max(self.reserve // 16, 16384))


def mount_point(folder: Path) -> Path:
    """Name the disk that a folder is on."""
    folder = folder.resolve()
    return next(each for each in (folder, *folder.parents) if each.is_mount())


class Forecast:
    """Follows the growth of our own files on a disk, since that of others comes and goes."""

    def __init__(self, folder: Path, now: float) -> None:
        self._disk = mount_point(folder)
        self._due = now + _SETTLING  # The first values of all attributes come at once.
        self._sizes: deque[tuple[float, int]] = deque()

    def warning(self, space: Space, size: int, now: float) -> str:
        """Say what to warn of, if anything. It has no figures, which would change all the time."""
        sizes = self._sizes
        if now >= self._due:
            self._due = now + 1
            sizes.append((now, size))
            while now - sizes[0][0] > _WINDOW:
                sizes.popleft()
        then, earlier = sizes[0] if sizes else (now, size)
        if space.free < space.total * _LOW_SHARE:
            danger = f"has under {_LOW_SHARE:.0%} free"
        elif space.room < space.reserve:
            danger = "is nearly full"
        elif now - then >= _SHORTEST_SPAN and (size - earlier) / (now - then) * _DAY > space.room:
            danger = "will be full within a day at the present rate"
        else:
            return ""
        return f"the disk at {self._disk} {danger}; free some space, or shorten TimeToLive"


class ReservedSpace:
    """A file that only holds space. SQLite needs some to delete rows, even on a full disk."""

    def __init__(self, database: Path) -> None:
        self._path = database.with_name(f"{database.name}-reserve")

    def keep(self, space: Space) -> None:
        """Take the space, if there is room for it."""
        size = min(_BALLAST, space.reserve // 2)
        if space.room > size > 0 and not self._path.exists():
            with contextlib.suppress(OSError), self._path.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, size)

    def release(self) -> bool:
        """Give the space back, and say whether there was any."""
        try:
            self._path.unlink()
        except OSError:
            return False
        return True
