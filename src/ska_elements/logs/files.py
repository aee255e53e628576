"""A device's rotating log files, which hold one record on each line."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ska_elements.logs import syslog
from ska_elements.logs.record import Record

MAX_BYTES = 2 * 2**20
COUNT = 5


@dataclass(frozen=True, slots=True)
class LogFiles:
    """`NAME.log`, and the older `NAME.log.1` and so on."""

    newest: Path
    max_bytes: int = MAX_BYTES
    count: int = COUNT
    encode: Callable[[Record], bytes] = syslog.encode

    def path(self, age: int) -> Path:
        """The name of one of the files, of which 0 is the newest."""
        if age not in range(self.count):
            raise ValueError(f"the files are numbered from 0, the newest, to {self.count - 1}")
        return self.newest.with_name(f"{self.newest.name}.{age}") if age else self.newest

    def read(self, age: int) -> bytes:
        """A file's content, which is empty if there is no such file yet."""
        try:
            with self.path(age).open("rb") as file:
                return file.read(2 * self.max_bytes)
        except FileNotFoundError:
            return b""

    def append(self, records: list[Record]) -> int:
        """Write as many records as the newest file has room for, and return how many."""
        self.newest.parent.mkdir(parents=True, exist_ok=True)
        with self.newest.open("a+b") as file:
            size = file.tell()
            # A power cut or a full disk may have left half a line.
            data = bytearray(
                b"\n" if size and os.pread(file.fileno(), 1, size - 1) != b"\n" else b""
            )
            count = 0
            for record in records:
                line = self.encode(record) + b"\n"
                if size + len(data) + len(line) > self.max_bytes:
                    break
                data += line
                count += 1
            file.write(data)
        if count < len(records):
            for age in reversed(range(1, self.count)):
                with contextlib.suppress(FileNotFoundError):
                    self.path(age - 1).replace(self.path(age))
        return count
