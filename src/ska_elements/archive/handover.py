"""Keeps two shards from storing one attribute, as while their number changes.

The database decides: an attribute stays with the Archiver that has it until that one stops it or
falls silent. Another that follows it meanwhile keeps only its latest value, to begin with.
"""

from collections.abc import Callable, Collection, Container, Iterable, Sequence

from ska_elements.archive.database import Database
from ska_elements.archive.spool import DESCRIBED, ENDED, SpoolRecord
from ska_elements.archive.times import MICROSECONDS

LEASE = 15 * MICROSECONDS
"""An Archiver whose last batch is this much older than ours has given its attributes up."""
_TAKEOVER_PERIOD = 2 * MICROSECONDS

News = list[tuple[str, list[SpoolRecord]]]
Withheld = dict[str, list[SpoolRecord]]
"""By stored name, the latest description and value of each attribute that another Archiver has."""

_OWNERS = "att_conf JOIN ska_attribute USING (att_conf_id) JOIN ska_spool USING (spool)"


class Claims:
    """Decides what one spool may store.

    `owned` holds the names that it is known to have. `ends_of` gives, for those that another spool
    stored last, the Unix time at which their histories end.
    """

    def __init__(
        self,
        database: Database,
        spool: str,
        owned: Container[str],
        ends_of: Callable[[Iterable[str]], dict[str, float]],
    ) -> None:
        self._db, self._spool, self._owned, self._ends_of = database, spool, owned, ends_of
        self._takeover_due = 0

    def ours(self, news: News, withheld: Withheld, batch: int, until: float) -> News:
        """Withhold what another Archiver has, and add what it has let go of."""
        ours, asked = [], {}
        for name, entries in news:
            if name in self._owned:
                ours.append((name, entries))
            elif name in withheld:
                withheld[name] = _latest([*withheld[name], *entries])
            else:
                asked[name] = entries
        if withheld and batch >= self._takeover_due:
            self._takeover_due = batch + _TAKEOVER_PERIOD
            held = _held_by_others(self._db, self._spool, batch)
            asked |= {name: withheld.pop(name) for name in withheld.keys() - held}
        held = _held_among(self._db, self._spool, asked, batch)
        ends = self._ends_of(name for name in asked if name not in held)
        for name, entries in asked.items():
            if name in held:
                withheld[name] = _latest(entries)
            elif (end := ends.get(name)) is None:
                ours.append((name, entries))
            elif any(entry[0] > 0 and entry[1] > end for entry in entries):
                ours.append((name, [entry for entry in entries if entry[0] < 0 or entry[1] > end]))
            elif until < end:  # The other has stored all this, and more.
                withheld[name] = _latest(entries)
            else:
                ours.append((name, _latest(entries)))
        for name in [name for name, entries in withheld.items() if not entries]:
            del withheld[name]
        return ours


def _latest(entries: Sequence[SpoolRecord]) -> list[SpoolRecord]:
    """Keep the description and the value that hold after some entries."""
    description: list[SpoolRecord] = []
    value: list[SpoolRecord] = []
    for entry in entries:
        if entry[0] == DESCRIBED:
            description = [entry]
        elif entry[0] == ENDED:
            description, value = [], []
        elif entry[0] > 0:
            value = [entry]
    return description + value


def _held_by_others(db: Database, spool: str, batch: int) -> set[str]:
    """Name the attributes that other Archivers were storing when a batch was made."""
    held = f"SELECT att_name FROM {_OWNERS} WHERE spool <> ? AND started = 1 AND last_batch > ?"
    return {name for (name,) in db.run(held, spool, batch - LEASE)}


def _held_among(db: Database, spool: str, names: Collection[str], batch: int) -> set[str]:
    """Give those that another Archiver has. The last owners of the rest wait until we commit."""
    query = f"SELECT att_name, spool, started, last_batch FROM {_OWNERS} WHERE att_name IN"
    locked = {spool}
    while True:
        rows = [row for row in db.run_for(names, query) if row[1] != spool]
        held = {name for name, _, started, last in rows if started and last > batch - LEASE}
        if not (owners := {owner for name, owner, _, _ in rows if name not in held} - locked):
            return held
        for owner in sorted(owners):
            db.run(f"SELECT 1 FROM ska_spool WHERE spool = ? {db.for_update}", owner)
        locked |= owners


def count(db: Database, spool: str) -> int:
    """Say how often others have taken an Archiver's attributes, so that it looks them up again."""
    (found,) = db.one("SELECT handovers FROM ska_handover WHERE spool = ?", spool) or (0,)
    return int(found)


def announce(db: Database, former: str) -> None:
    db.replace("ska_handover", spool=former, handovers=count(db, former) + 1)
