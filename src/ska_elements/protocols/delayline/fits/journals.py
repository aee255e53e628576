"""Lays commands and log messages out as rows of DL_CMD and DL_LOG."""

from collections.abc import Iterator

import numpy as np

from ska_elements.protocols.delayline.commands import LINES
from ska_elements.protocols.delayline.fits.cards import escape, fit, timestamp
from ska_elements.protocols.delayline.fits.records import (
    COMMANDS,
    CONTINUED,
    LOGS,
    CommandRecord,
    LogRecord,
)
from ska_elements.protocols.delayline.fits.tables import NULL, UTC_COLUMN, Column, Table, logicals
from ska_elements.protocols.delayline.messages import WORKSTATION

_NAME = 64
_MESSAGE = 256
_PARAMETERS = 2
"""The most that any command of section B.1 has."""

_COMMAND_ROW = np.dtype(
    [
        *(("UTC", ">f8"), ("DEST", f"S{_NAME}"), ("CMDTAG", ">i4"), ("CMD", "S16")),
        *(("IPAR", ">i4", (_PARAMETERS,)), ("FPAR", ">f8", (_PARAMETERS,))),
    ]
)
_LOG_ROW = np.dtype(
    [
        *(("UTC", ">f8"), ("CLID", f"S{_NAME}"), ("TYPE", "S12"), ("TRLYMASK", "u1", (LINES,))),
        *(("TIME-OBS", "S12"), ("MESSAGE", f"S{_MESSAGE}")),
    ]
)


def command_table(start: float) -> Table:
    columns = [
        UTC_COLUMN,
        *(Column("DEST", f"{_NAME}A"), Column("CMDTAG", "J"), Column("CMD", "16A")),
        Column("IPAR", f"{_PARAMETERS}J", extra=(("TNULL", NULL),)),
        Column("FPAR", f"{_PARAMETERS}D"),
    ]
    # The specification asks for BLANK, which FITS forbids in a table unless it is a HIERARCH card.
    keywords = [("DATE-OBS", timestamp(start)), ("CMDSRC", WORKSTATION), ("HIERARCH BLANK", NULL)]
    return Table(COMMANDS, columns, keywords, np.empty(0, _COMMAND_ROW))


def log_table(start: float) -> Table:
    columns = [
        UTC_COLUMN,
        *(Column("CLID", f"{_NAME}A"), Column("TYPE", "12A"), Column("TRLYMASK", f"{LINES}L")),
        *(Column("TIME-OBS", "12A"), Column("MESSAGE", f"{_MESSAGE}A")),
    ]
    return Table(LOGS, columns, [("DATE-OBS", timestamp(start))], np.empty(0, _LOG_ROW))


def command_row(record: CommandRecord) -> bytes:
    integers = (*record.integers, *[NULL] * (_PARAMETERS - len(record.integers)))
    reals = (*record.reals, *[np.nan] * (_PARAMETERS - len(record.reals)))
    row = (record.utc, fit(record.destination, _NAME), record.tag, record.label, integers, reals)
    return np.array([row], _COMMAND_ROW).tobytes()


def log_rows(record: LogRecord) -> bytes:
    start = (record.utc, fit(record.client, _NAME), record.type.name.replace("_", " "))
    lines = logicals([record.lines >> bit & 1 for bit in range(LINES)])
    clock = timestamp(record.utc)[11:]
    rows = [(*start, lines, clock, piece) for piece in _pieces(escape(record.text))]
    return np.array(rows, _LOG_ROW).tobytes()


def _pieces(text: str) -> Iterator[str]:
    if text.startswith(CONTINUED):
        text = f"%28{text[1:]}"
    while len(text) > _MESSAGE:
        piece, rest = text[: _MESSAGE - 2], text[_MESSAGE - 2 :]
        # FITS readers drop the spaces at the end of a cell.
        yield f"{piece[:-1]}%20" if piece.endswith(" ") else piece
        text = CONTINUED + rest
    yield text
