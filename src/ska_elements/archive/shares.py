"""Lets shards notice a facility that none of them archives, as when one of them is down."""

import contextlib
import logging
import threading
from collections.abc import Callable, Collection
from typing import Protocol

from ska_elements.archive import handover
from ska_elements.archive.database import ArchiveError, Database, connect
from ska_elements.archive.facilities import Facilities
from ska_elements.archive.location import Location
from ska_elements.archive.times import MICROSECONDS

SILENCE = 30 * MICROSECONDS
"""A shard whose claim is this much older than ours no longer archives its facilities."""
_PERIOD = 5.0
_NAMED = 5


class Progress(Protocol):
    """What a shard's Writer says of itself."""

    written: int
    withheld: handover.Withheld | None


class Shares:
    """Each shard renews its claims in ska_share, and looks there for the others' claims.

    A claim's time is that of the shard's last written batch. So it ages while the shard cannot
    write, and an outage of the database makes no shard look dead to another that is as far behind.
    """

    def __init__(
        self, spool: str, home: str, own: Collection[str], others: Collection[str]
    ) -> None:
        self.others = others
        """The facilities that are left to other shards."""
        self.problem = ""
        self._spool, self._home, self._own = spool, home, own
        self._handovers: int | None = None
        self._closed = threading.Event()

    def close(self) -> None:
        self._closed.set()

    def run(
        self,
        location: Location,
        writer: Progress,
        restate: Callable[[set[str], int], None],
        log: logging.Logger,
    ) -> None:
        """Work until closed. `restate` gets what `taken` gives, with the last written batch."""
        while not self._closed.wait(1):
            if not writer.written:
                continue  # The tables may not be there yet.
            try:
                with contextlib.closing(connect(location, writing=True)) as db:
                    while not self._closed.is_set():
                        written, withheld = writer.written, (writer.withheld or {}).copy()
                        self.compare(db, written)
                        if names := self.taken(db, withheld):
                            restate(names, written)
                        self._closed.wait(_PERIOD)
            except Exception as error:
                text = f"the other shards cannot be checked: {error}"
                if self.problem != text and not isinstance(error, ArchiveError):
                    log.exception("%s", text)
                self.problem = text

    def compare(self, db: Database, written: int) -> None:
        """Claim our facilities as of a batch, and renew `problem`."""
        claims = dict(db.run("SELECT facility, last_batch FROM ska_share"))
        own = sorted(map(self._key, self._own))
        for key in own:
            if key not in claims:
                db.add_if_new("ska_share", key, written)
        renew = "UPDATE ska_share SET last_batch = ? WHERE facility IN"
        db.run_for(own, renew, written)
        left = sorted(f for f in self.others if claims.get(self._key(f), 0) <= written - SILENCE)
        named = ", ".join(left[:_NAMED]) + f" and {len(left) - _NAMED} more" * (len(left) > _NAMED)
        advice = "check that every shard runs, with the same properties but for its number"
        self.problem = f"no shard archives {named}; {advice}" if left else ""

    def taken(self, db: Database, withheld: Collection[str]) -> set[str]:
        """After a handover, name others' attributes for which we have no value waiting.

        One that we still follow, and that is steady, would stay a gap once the other has stopped.
        """
        before, now = self._handovers, handover.count(db, self._spool)
        names: set[str] = set()
        if before not in (None, now):
            query = "SELECT att_name FROM att_conf JOIN ska_attribute USING (att_conf_id)"
            facilities = Facilities(db)
            for (name,) in db.run(f"{query} WHERE spool <> ?", self._spool):
                if name not in withheld:
                    names |= facilities.spellings(name)
        self._handovers = now
        return names

    def _key(self, facility: str) -> str:
        return "own" if facility == self._home else facility  # Each may spell it differently.
