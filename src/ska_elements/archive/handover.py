"""Keeps two shards from storing one attribute, as while their number changes.

The database decides: an attribute stays with the Archiver that has it until that one stops it or
falls silent. Another that follows it meanwhile keeps only its latest value, to begin with.
"""

from collections.abc import Collection, Sequence

from ska_elements.archive.database import Database
from ska_elements.archive.spool import DESCRIBED, ENDED, SpoolRecord
from ska_elements.archive.times import MICROSECONDS

LEASE = 15 * MICROSECONDS
"""An Archiver whose last batch is this much older than ours has given its attributes up."""

Withheld = dict[str, list[SpoolRecord]]
"""By stored name, the latest description and value of each attribute that another Archiver has."""

_OWNERS = "att_conf JOIN ska_attribute USING (att_conf_id) JOIN ska_spool USING (spool)"


def latest(entries: Sequence[SpoolRecord]) -> list[SpoolRecord]:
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


def held_by_others(db: Database, spool: str, batch: int) -> set[str]:
    """Name the attributes that other Archivers were storing when a batch was made."""
    held = f"SELECT att_name FROM {_OWNERS} WHERE spool <> ? AND started = 1 AND last_batch > ?"
    return {name for (name,) in db.run(held, spool, batch - LEASE)}


def held_among(db: Database, spool: str, names: Collection[str], batch: int) -> set[str]:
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
