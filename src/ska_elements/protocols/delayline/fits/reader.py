"""Reads a log file in time order, whatever the order of its tables."""

import gzip
import heapq
import os
import tempfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, NamedTuple, Self

from ska_elements.parsing.text import FileError
from ska_elements.protocols.delayline.fits.decoding import DECODERS, Record, first_time, time_of
from ska_elements.protocols.delayline.fits.hdus import Hdu, read_hdu, walk
from ska_elements.protocols.delayline.fits.records import UNFINISHED

MAX_UNPACKED = 8 << 30
_KEPT_PROBLEMS = 20
_GZIP = b"\x1f\x8b"
_START = b"SIMPLE  ="
_DAMAGE = (ValueError, OverflowError)


class _IndexItem(NamedTuple):
    start: float
    number: int
    offset: int
    name: str


def check_log(path: Path) -> None:
    """Refuse at once what cannot be a log file."""
    try:
        if path.exists() and not path.is_file():
            raise FileError(path, None, "is not a file")
        with path.open("rb") as file:
            start = file.read(len(_START))
    except OSError as error:
        raise FileError(path, None, error.strerror or str(error)) from None
    if start != _START and not start.startswith(_GZIP):
        raise FileError(path, None, "is not a FITS file" if start else "is empty")


class LogReader:
    """An open log file. It gives what is whole, and lists the rest in `problems`."""

    def __init__(self, path: Path) -> None:
        check_log(path)
        self.problems: list[str] = []
        self.tables: Counter[str] = Counter()
        self._entries: list[_IndexItem] = []
        self._file: IO[bytes] = path.open("rb")
        try:
            if os.pread(self._file.fileno(), 2, 0) == _GZIP:
                self._unpack()
            for hdu in walk(self._file.fileno(), self._note_problem):
                self._index(hdu)
            if not self.tables:
                causes = "".join(f"; {problem}" for problem in self.problems[:1])
                raise FileError(path, None, f"has no delay-line tables{causes}")
        except BaseException:
            self.close()
            raise
        self._entries.sort()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def records(self, names: Collection[str] = DECODERS) -> Iterator[Record]:
        """Merge the named kinds of table. Only those that overlap in time are open at once."""
        waiting = [entry for entry in reversed(self._entries) if entry.name in names]
        heap: list[tuple[float, int, Record, Iterator[Record]]] = []
        while waiting or heap:
            if waiting and (not heap or waiting[-1].start <= heap[0][0]):
                entry = waiting.pop()
                number, rest = entry.number, self._read(entry)
            else:
                _, number, record, rest = heapq.heappop(heap)
                yield record
            if (following := next(rest, None)) is not None:
                heapq.heappush(heap, (time_of(following), number, following, rest))

    def _unpack(self) -> None:
        with self._file as packed, gzip.open(packed) as source:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115  # closed by close()
            try:
                if not _START.startswith(source.peek(len(_START))[: len(_START)]):
                    raise EOFError("they are not a FITS file")
                while piece := source.read1(1 << 16):
                    if self._file.tell() + len(piece) > MAX_UNPACKED:
                        raise EOFError(f"they unpack to over {MAX_UNPACKED >> 30} GiB")
                    # Each time, since others write to that disk too.
                    disk = os.fstatvfs(self._file.fileno())
                    if self._file.tell() + 2 * len(piece) > disk.f_bavail * disk.f_frsize:
                        raise EOFError(
                            f"they would take over half the free space of {tempfile.gettempdir()};"
                            " unpack the file yourself, or set TMPDIR"
                        )
                    self._file.write(piece)
            except (EOFError, OSError, zlib.error) as error:
                self._note_problem(f"the compressed data cannot be read to their end: {error}")
            self._file.flush()

    def _index(self, hdu: Hdu) -> None:
        if hdu.name == UNFINISHED:
            self._note_problem(f"HDU {hdu.number}: the last seconds were still being written")
        if hdu.name not in DECODERS:
            return
        try:
            if hdu.header.get("XTENSION") not in ("BINTABLE", "A3DTABLE"):
                raise ValueError("it is not a binary table")
            if hdu.header.get("NAXIS") != 2:
                raise ValueError("NAXIS is not 2")
            self._entries.append(_IndexItem(first_time(hdu), hdu.number, hdu.offset, hdu.name))
            self.tables[hdu.name] += 1
        except _DAMAGE as error:
            self._note_problem(f"HDU {hdu.number} ({hdu.name}) is left out: {error}")

    def _read(self, entry: _IndexItem) -> Iterator[Record]:
        where = f"HDU {entry.number} ({entry.name})"
        try:
            hdu = read_hdu(self._file.fileno(), entry.number, entry.offset)
            for record in DECODERS[entry.name](hdu, hdu.fields()):
                if 0 <= time_of(record) < 2**32:
                    yield record
                else:
                    self._note_problem(f"{where}: rows whose UTC is no Unix time are left out")
        except _DAMAGE as error:
            self._note_problem(f"{where} cannot be read to its end: {error}")

    def _note_problem(self, problem: str) -> None:
        if len(self.problems) >= _KEPT_PROBLEMS:
            problem = "and further problems"
        if problem not in self.problems:
            self.problems.append(problem)
