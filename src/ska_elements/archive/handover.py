"""Keeps two shards from storing one attribute, as while their number changes.

The database decides: an attribute stays with the Archiver that has it until that one stops it or
falls silent. Another that follows it meanwhile keeps only its latest value, to begin with.
"""

from collections.abc import Sequence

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


def is_held(db: Database, spool: str, name: str, batch: int) -> bool:
    """Whether another Archiver has an attribute. If not, its last one waits until we commit."""
    locked = spool
    while row := db.one(
        f"SELECT spool, started, last_batch FROM {_OWNERS} WHERE att_name = ?", name
    ):
        owner, started, last_batch = row
        if owner != spool and started and last_batch > batch - LEASE:
            return True
        if owner in (spool, locked):
            break
        db.run(f"SELECT 1 FROM ska_spool WHERE spool = ? {db.for_update}", locked := owner)
    return False


def count(db: Database, spool: str) -> int:
    """Say how often others have taken an Archiver's attributes, so that it looks them up again."""
    (found,) = db.one("SELECT handovers FROM ska_handover WHERE spool = ?", spool) or (0,)
    return int(found)


def announce(db: Database, former: str) -> None:
    db.replace("ska_handover", spool=former, handovers=count(db, former) + 1)
