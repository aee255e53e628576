"""Delay-line logs. Each is refused with a FileError, or gives records that can be replayed."""

import tempfile
from pathlib import Path

from ska_elements.parsing.text import FileError
from ska_elements.protocols.delayline.board import Board
from ska_elements.protocols.delayline.fits.cards import BLOCK, CARD
from ska_elements.protocols.delayline.fits.reader import LogReader
from ska_elements.protocols.delayline.replay import play_record
from ska_elements.protocols.delayline.roster import Roster
from ska_elements.protocols.snapshot import Snapshot

_PRIMARY = b"SIMPLE=T\nBITPIX=8\nNAXIS=0"
_UTC = b"\x41\xd9\x54\xfc\x40\0\0\0"


def _table(name, columns, row, more="", heap=b""):
    cards = [f"XTENSION='BINTABLE'\nBITPIX=8\nNAXIS=2\nNAXIS1={8 + len(row)}\nNAXIS2=2"]
    cards += [f"PCOUNT={len(heap)}\nGCOUNT=1\nEXTNAME='{name}'\nCLID='A'", *more.split()]
    columns = ["UTC:D", *columns.split()]
    cards.append(f"TFIELDS={len(columns)}")
    for number, column in enumerate(columns, 1):
        cards.append("TTYPE{0}='{1}'\nTFORM{0}='{2}'".format(number, *column.split(":")))
    return "\n".join(cards).encode() + b"\n\n" + (_UTC + row) * 2 + heap


SEEDS = [
    _table(
        "DL_STATUS",
        "On:L Pos:E N:I CMDSRC:2A CMDTAG:I PFLAGS:3L",
        b"T?\0\0\0\0\1WK\0\7TTF",
        "TNULL4=1 TUNIT3='mm' TSCAL3=2 TZERO4=32768",
    ),
    _table("DL_TELEMETRY", "A:2E B:4I", bytes(16), "SMPRATE2=2 TIMOFF2=5 TDIM3='(2,1,2)'"),
    _table("DL_TELEMETRY", "A:1PI", b"\0\0\0\2\0\0\0\0", "THEAP=32 SEC_CLID=1", b"\0\1\0\2"),
    _table("DL_CMD", "DEST:2A CMDTAG:I CMD:2A IPAR:2I FPAR:E", b"VM\0\1Go" + bytes(8), "BLANK=0"),
    _table(
        "DL_LOG", "CLID:1A TYPE:5A TRLYMASK:10X MESSAGE:4A", b"AFAULT\1\0a:%4", "TEXTENC='percent'"
    ),
]


def _header(lines):
    cards = (b"%-8b= %b" % line.partition(b"=")[::2] for line in lines.split(b"\n"))
    return _padded(b"".join(card[:CARD].ljust(CARD) for card in [*cards, b"END"]), b" ")


def _padded(data, fill):
    return data + fill * (-len(data) % BLOCK)


def check(data):
    # FITS is mostly padding, which mutations would be spent on. So an input has none,
    # and says by its last byte that the file is cut short.
    header, _, rows = data.partition(b"\n\n")
    whole = _header(_PRIMARY) + _header(header) + _padded(rows, b"\0")
    with tempfile.NamedTemporaryFile() as file:
        file.write(whole[: -BLOCK + len(rows)] if rows.endswith(b"!") else whole)
        file.flush()
        try:
            reader = LogReader(Path(file.name))
        except FileError:
            return None
    roster = Roster(Board(Snapshot()), None, count_gaps=False)
    with reader:
        records = list(reader.records())
    for record in records:
        play_record(roster, record)
    roster.list_streams()
    return records
