"""A device's rotating log files, which hold one RFC 5424 message on each line."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from ska_elements.logs.record import Record
from ska_elements.logs.syslog import encode

MAX_BYTES = 2 * 2**20
COUNT = 5


@dataclass(frozen=True, slots=True)
class LogFiles:
    """`NAME.log`, and the older `NAME.log.1` to `NAME.log.4`."""

    newest: Path

    def path(self, age: int) -> Path:
        """The name of one of the files, of which 0 is the newest."""
        if age not in range(COUNT):
            raise ValueError(f"the files are numbered from 0, the newest, to {COUNT - 1}")
        return self.newest.with_name(f"{self.newest.name}.{age}") if age else self.newest

    def read(self, age: int) -> bytes:
        """A file's content, which is empty if there is no such file yet."""
        try:
            with self.path(age).open("rb") as file:
                return file.read(2 * MAX_BYTES)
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
                line = encode(record) + b"\n"
                if size + len(data) + len(line) > MAX_BYTES:
                    break
                data += line
                count += 1
            file.write(data)
        if count < len(records):
            for age in reversed(range(1, COUNT)):
                with contextlib.suppress(FileNotFoundError):
                    self.path(age - 1).replace(self.path(age))
        return count
