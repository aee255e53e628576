"""One name for each facility, however the address of its Tango database is spelt.

A facility is `tango://host:port/`. The archive keeps the spelling that it met first, and the table
ska_facility leads every other spelling to that one.
"""

import contextlib
import ipaddress
import socket

from ska_elements.archive.database import Database
from ska_elements.archive.layout import layout_of
from ska_elements.archive.location import File
from ska_elements.parsing.names import facility_of, short_name

_MOVING = "from "


def endpoints(facility: str) -> set[tuple[str, str]]:
    """Look up a facility's addresses, each with its port. It may wait for a name server."""
    found: set[tuple[str, str]] = set()
    for address in facility.split("/")[2].split(","):
        host, _, port = address.rpartition(":")
        # Tango turns "localhost" into this host's name, which need not resolve to loopback.
        if host == socket.gethostname().lower():
            found.add(("127.0.0.1", port))
        with contextlib.suppress(OSError, UnicodeError):
            found |= {(str(each[4][0]), port) for each in socket.getaddrinfo(host, None)}
    return found


class Facilities:
    """The spellings that an archive knew when this was made, and those added through it."""

    def __init__(self, database: Database) -> None:
        self._db = database
        self._all = f"SELECT DISTINCT facility FROM {layout_of(database).attributes}"
        listed = "ska_facility" in database.tables()
        rows = database.run("SELECT spelling, facility FROM ska_facility") if listed else ()
        self._stored_as: dict[str, str] = dict(rows)
        self._endpoints: dict[str, set[tuple[str, str]]] = {}
        self._home = ""

    def stored_name(self, name: str) -> str:
        """Spell a full name as the archive does."""
        facility = facility_of(name)
        return self._stored_as.get(facility, facility) + short_name(name)

    def spellings(self, name: str) -> set[str]:
        """Give a stored name in every spelling that has been met."""
        facility, short = facility_of(name), short_name(name)
        return {name, *(each + short for each, to in self._stored_as.items() if to == facility)}

    def meant_by(self, name: str, other_than: str) -> str:
        """Like `stored_name`, but a spelling that was never met is looked up by its address."""
        spelling, archived = facility_of(name), self._archived()
        if not spelling or spelling in self._stored_as or spelling in archived:
            return self.stored_name(name)
        same = [each for each in archived if self._shared(spelling, each)]
        same.sort(key=lambda each: each == facility_of(other_than))
        return next(iter(same), spelling) + short_name(name)

    def add(self, spelling: str, spool: str, former: str = "") -> None:
        """Settle which facility a spelling stands for. `former` is known to be the same one."""
        if spelling in self._stored_as:
            return
        archived = self._archived()
        if spelling in archived:
            facility = spelling
        else:
            same = (each for each in archived if self._is_same(spelling, each, spool))
            facility = self.stored_name(former or next(same, spelling))
        self._db.replace("ska_facility", spelling=spelling, facility=facility)
        self._stored_as[spelling] = facility

    def add_home(self, spelling: str, spool: str) -> None:
        """Note an Archiver's own facility. On the same port it is the same under any host name."""
        if spelling != self._home:
            (last,) = self._db.one("SELECT spelling FROM ska_home WHERE spool = ?", spool) or ("",)
            is_same = last.startswith(_MOVING) or _port(last) == _port(spelling)
            self.add(spelling, spool, last.removeprefix(_MOVING) if is_same else "")
            self._db.replace("ska_home", spool=spool, spelling=spelling)
            self._home = spelling

    def expect_move(self, spool: str) -> None:
        """Take an Archiver's next facility for the same as its last, on whichever port it is."""
        if row := self._db.one("SELECT spelling FROM ska_home WHERE spool = ?", spool):
            marked = _MOVING + row[0].removeprefix(_MOVING)
            self._db.replace("ska_home", spool=spool, spelling=marked)
        self._home = ""

    def redirect(self, old: str, new: str) -> None:
        """Lead every spelling of one facility to another."""
        self._db.run("UPDATE ska_facility SET facility = ? WHERE facility = ?", new, old)
        for spelling in (old, new):
            self._db.replace("ska_facility", spelling=spelling, facility=new)

    def _archived(self) -> list[str]:
        return [f"tango://{f}/" for (f,) in self._db.run(f"{self._all} ORDER BY facility")]

    def _shared(self, spelling: str, facility: str) -> set[tuple[str, str]]:
        if _port(spelling) != _port(facility):
            return set()
        for each in {spelling, facility} - self._endpoints.keys():
            self._endpoints[each] = endpoints(each)
        return self._endpoints[spelling] & self._endpoints[facility]

    def _is_same(self, spelling: str, facility: str, spool: str) -> bool:
        if not (shared := self._shared(spelling, facility)):
            return False
        if not all(ipaddress.ip_address(address).is_loopback for address, _ in shared):
            return True
        # In a shared database, somebody else's "localhost" may be another machine.
        own = f"{self._all} JOIN ska_attribute USING (att_conf_id) WHERE spool = ?"
        is_own = (facility.split("/")[2],) in self._db.run(own, spool)
        return is_own or isinstance(self._db.location, File)


def _port(facility: str) -> str:
    return facility.partition(",")[0].rstrip("/").rpartition(":")[2]
