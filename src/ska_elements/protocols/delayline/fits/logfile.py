"""A FITS file that is whole after every write, however its writer ends.

Status and telemetry are appended as complete tables. A file may have only one DL_CMD and one
DL_LOG, so these come first and grow into spare room, which FITS counts in PCOUNT.
"""

import contextlib
import itertools
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ska_elements.protocols.delayline.fits.cards import BLOCK, CARD, format_card, format_header
from ska_elements.protocols.delayline.fits.journals import command_table, log_table
from ska_elements.protocols.delayline.fits.records import UNFINISHED
from ska_elements.protocols.delayline.fits.tables import Table

JOURNAL_ROWS = 4096
_NAXIS2 = 4 * CARD
"""Where that card is in a header. PCOUNT follows it, so one small write changes both."""


@dataclass(slots=True)
class _Journal:
    header: int
    data: int
    width: int
    room: int
    used: int = 0


class LogFile:
    """Blocks on the disk, and raises OSError with the file left as it was."""

    def __init__(self, folder: Path, start: float) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        stem = time.strftime("delayline-%Y%m%dT%H%M%S", time.gmtime(start))
        for number in itertools.count():
            self.path = folder / (f"{stem}_{number:03}.fits" if number else f"{stem}.fits")
            with contextlib.suppress(FileExistsError):
                self._fd = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
                break
        self._versions = itertools.count(1)
        self._journals: dict[str, _Journal] = {}
        start_of_file = format_header(
            [("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)]
        )
        for table in (command_table(start), log_table(start)):
            room = JOURNAL_ROWS * table.rows.itemsize
            header, at = format_header(table.cards(1, spare=room)), len(start_of_file)
            self._journals[table.name] = _Journal(at, at + len(header), table.rows.itemsize, room)
            # Written out, not left as a hole, so that a full disk still takes logs and commands.
            start_of_file += header + bytes(room + -room % BLOCK)
        self._end = len(start_of_file)
        try:
            self._write(start_of_file, 0)
        except OSError:
            os.close(self._fd)
            self.path.unlink()
            raise

    def close(self) -> None:
        try:
            self.sync()
        finally:
            os.close(self._fd)

    def sync(self) -> None:
        os.fdatasync(self._fd)

    @property
    def deleted(self) -> bool:
        return os.fstat(self._fd).st_nlink == 0

    def has_room(self, name: str, rows: bytes) -> bool:
        journal = self._journals[name]
        return journal.used + len(rows) <= journal.room

    def add_rows(self, name: str, rows: bytes) -> None:
        """Extend DL_CMD or DL_LOG."""
        journal = self._journals[name]
        self._write(rows, journal.data + journal.used)
        used = journal.used + len(rows)
        counts = (("NAXIS2", used // journal.width), ("PCOUNT", journal.room - used))
        self._write(b"".join(format_card(*card) for card in counts), journal.header + _NAXIS2)
        journal.used = used

    def add_tables(self, tables: Iterable[Table]) -> None:
        """Append tables, all or none."""
        pieces: list[memoryview] = []
        for table in tables:
            header = format_header(table.cards(next(self._versions)))
            padding = bytes(-table.rows.nbytes % BLOCK)
            pieces += (memoryview(header), table.rows.view("u1").data, memoryview(padding))
        if not pieces:
            return
        size = sum(map(len, pieces))
        first, pieces[0] = pieces[0][:BLOCK], pieces[0][BLOCK:]
        cover = format_header(
            [
                *(("XTENSION", "IMAGE"), ("BITPIX", 8), ("NAXIS", 1), ("NAXIS1", size - BLOCK)),
                *(("PCOUNT", 0), ("GCOUNT", 1), ("EXTNAME", UNFINISHED)),
            ]
        )
        try:
            # Until their first block replaces it, the tables are the pixels of a valid image.
            os.ftruncate(self._fd, self._end + size)
            offset = self._end
            for piece in (memoryview(cover), *pieces):
                self._write(piece, offset)
                offset += len(piece)
            self.sync()
            self._write(first, self._end)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._fd, self._end)
            raise
        self._end += size

    def _write(self, data: bytes | memoryview, offset: int) -> None:
        rest = memoryview(data)
        while rest:
            written = os.pwrite(self._fd, rest, offset)
            rest, offset = rest[written:], offset + written
