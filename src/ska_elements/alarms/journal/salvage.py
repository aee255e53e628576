"""Reads what is left of a damaged journal, page by page.

SQLite gives up on a whole table when a page near its root is bad, and on the whole file when its
first page is, or when it is too short. Yet each leaf page can be read by itself. The layout is
that of https://www.sqlite.org/fileformat2.html.
"""

import contextlib
import json
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ska_elements.alarms.journal.store import Facts, Row, bare_entry

_PAGE = 4096
"""SQLite's default, with which every journal is made."""
_TABLE_LEAF = b"\x0d"
_FACT_COLUMNS, _ENTRY_COLUMNS = 3, 12
_UNREADABLE = (ValueError, LookupError, TypeError, struct.error)


class Salvage:
    """The facts and entries on a file's sound pages. It changes nothing, and needs no disk."""

    def __init__(self, path: Path) -> None:
        self._files = contextlib.ExitStack()
        self._places: dict[int, tuple[BinaryIO, int]] = {}
        """Where the newest version of each page is."""
        with contextlib.suppress(FileNotFoundError):
            file = self._files.enter_context(path.open("rb"))
            starts = range(0, path.stat().st_size, _PAGE)
            self._places = {number: (file, start) for number, start in enumerate(starts, 1)}
        with contextlib.suppress(FileNotFoundError):
            log = path.with_name(f"{path.name}-wal")
            self._apply_log(self._files.enter_context(log.open("rb")))
        self._leaves: dict[int, list[tuple[int, int]]] = {_FACT_COLUMNS: [], _ENTRY_COLUMNS: []}
        """By a table's number of columns: the first id and the number of each of its pages."""
        for number in self._places.keys() - self._free_pages():
            if first := next(self._records(number), None):
                self._leaves.get(len(first[1]), []).append((first[0], number))

    def close(self) -> None:
        self._files.close()

    def facts(self, is_sound: Callable[[str, str, Any], bool]) -> Facts:
        facts: Facts = {}
        for _, number in sorted(self._leaves[_FACT_COLUMNS]):
            for _, columns in self._records(number):
                with contextlib.suppress(*_UNREADABLE):
                    kind, key, value = columns[0], columns[1], json.loads(columns[2])
                    if is_sound(kind, key, value):
                        facts.setdefault(kind, {})[key] = value
        return facts

    def rows(self, newest_first: bool = False) -> Iterator[Row]:
        for _, number in sorted(self._leaves[_ENTRY_COLUMNS], reverse=newest_first):
            records = list(self._records(number))
            for row_id, columns in reversed(records) if newest_first else records:
                if _is_entry(columns):
                    yield row_id, *columns[1:]

    def _page(self, number: int) -> bytes:
        file, start = self._places[number]
        try:
            file.seek(start)
            return file.read(_PAGE)
        except OSError:  # a bad sector
            return b""

    def _apply_log(self, log: BinaryIO) -> None:
        """Take the pages of the committed frames. One of another salt is from an earlier round."""
        salt, start = log.read(32)[16:24], 32
        pending: dict[int, tuple[BinaryIO, int]] = {}
        while len(frame := log.read(24 + _PAGE)) == 24 + _PAGE:
            number, is_commit = struct.unpack_from(">II", frame)
            if frame[8:16] == salt:
                pending[number] = log, start + 24
                if is_commit:
                    self._places.update(pending)
                    pending = {}
            start += len(frame)

    def _free_pages(self) -> set[int]:
        """They may still hold rows that were deleted."""
        free: set[int] = set()
        with contextlib.suppress(*_UNREADABLE):
            (trunk,) = struct.unpack_from(">I", self._page(1), 32)
            while trunk and trunk not in free:
                free.add(trunk)
                page = self._page(trunk)
                trunk, count = struct.unpack_from(">II", page)
                free.update(struct.unpack_from(f">{count}I", page, 8))
        return free

    def _records(self, number: int) -> Iterator[tuple[int, list[Any]]]:
        page = self._page(number)
        if page[:1] == _TABLE_LEAF:
            for index in range(min(int.from_bytes(page[3:5]), _PAGE // 2)):
                try:
                    record = self._cell(page, struct.unpack_from(">H", page, 8 + 2 * index)[0])
                except _UNREADABLE:
                    continue
                yield record

    def _cell(self, page: bytes, at: int) -> tuple[int, list[Any]]:
        size, at = _varint(page, at)
        row_id, at = _varint(page, at)
        if size <= _PAGE - 35:
            return row_id, _columns(page[at : at + size])
        if size > _PAGE * len(self._places) or size > 2**24:
            raise ValueError("no record is so long")
        least = (_PAGE - 12) * 32 // 255 - 23
        local = least + (size - least) % (_PAGE - 4)
        local = local if local <= _PAGE - 35 else least
        payload, following = page[at : at + local], page[at + local : at + local + 4]
        for _ in range(local, size, _PAGE - 4):
            overflow = self._page(int.from_bytes(following))
            payload, following = payload + overflow[4:], overflow[:4]
        return row_id, _columns(payload[:size])


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    raise ValueError("no number of a journal is so large")


def _columns(payload: bytes) -> list[Any]:
    start, at = _varint(payload, 0)
    header_end, columns = start, list[Any]()
    while at < header_end:
        kind, at = _varint(payload, at)
        size = (kind - 12) // 2 if kind >= 12 else (0, 1, 2, 3, 4, 6, 8, 8, 0, 0)[kind]
        data, start = payload[start : start + size], start + size
        if kind >= 12:
            columns.append(data.decode())
        elif kind == 7:
            columns.append(struct.unpack(">d", data)[0])
        else:
            columns.append(1 if kind == 9 else int.from_bytes(data, signed=True))
    if start != len(payload):
        raise ValueError("the record is cut short")
    return columns


def _is_entry(columns: list[Any]) -> bool:
    try:
        return (
            len(columns) == _ENTRY_COLUMNS
            and bare_entry(*columns[1:7]).time > 0
            and isinstance(json.loads(columns[-1]), dict)
        )
    except _UNREADABLE:
        return False
