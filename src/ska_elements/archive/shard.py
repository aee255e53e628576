"""Which of several Archivers takes a facility."""

import hashlib
import re
from dataclasses import dataclass

MOST_SHARDS = 1024


@dataclass(frozen=True, slots=True)
class Shard:
    """One of `count` Archivers, numbered from 1."""

    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        if not (match := re.fullmatch(r"([0-9]{1,9})\s*(?:/|of)\s*([0-9]{1,9})", text.strip())):
            raise ValueError(f'"{text[:100]}" is not of the form NUMBER/COUNT, such as 2/8')
        number, count = map(int, match.groups())
        if not 1 <= number <= count <= MOST_SHARDS:
            raise ValueError(f'"{text}": shards run from 1 to their count, at most {MOST_SHARDS}')
        return cls(number, count)

    def takes(self, facility: str, home: str) -> bool:
        """Decide by rendezvous hashing, so that one more shard moves only what it takes itself.

        The shards' own facility goes to the first, since each may spell it differently.
        """
        if facility == home:
            return self.number == 1

        def weight(number: int) -> bytes:
            return hashlib.sha256(f"{number} {facility}".encode()).digest()

        return max(range(1, self.count + 1), key=weight) == self.number
