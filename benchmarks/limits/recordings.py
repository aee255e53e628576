"""The delay line's FITS logs."""

import gzip
import struct
from unittest import mock

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Growth, Refusal, Strain, letters, saved
from ska_elements.protocols.delayline.fits import hdus, reader
from ska_elements.protocols.delayline.fits.cards import BLOCK, CARD, metadata_cards

_UNPACKED = 16 * 2**20
"""Stands in for the reader's 8 GiB, which would take minutes to try and might fill the disk."""


def _header(*cards, end=b"END"):
    images = (b"%-8b= %b" % card.encode().partition(b"=")[::2] for card in cards)
    return _padded(b"".join(image.ljust(CARD) for image in images) + end, b" ")


def _padded(data, fill):
    return data + fill * (-len(data) % BLOCK)


def _table(rows, first=0, count=1, end=b"END"):
    cards = f"XTENSION='BINTABLE' BITPIX=8 NAXIS=2 NAXIS1={8 + count} NAXIS2={rows} PCOUNT=0"
    cards += " GCOUNT=1 EXTNAME='DL_STATUS' CLID='A' TFIELDS=2 TTYPE1='UTC' TFORM1='D'"
    cards += f" TTYPE2='On' TFORM2='{count}L'"
    data = b"".join(struct.pack(">d", 1e9 + first + row) + b"T" * count for row in range(rows))
    return _header(*cards.split(), end=end) + _padded(data, b"\0")


def _log(*parts):
    return b"".join([_header("SIMPLE=T", "BITPIX=8", "NAXIS=0"), *parts])


def _file(*parts):
    return saved("a.fits", _log(*parts))


def _long_header(blocks, card=b"COMMENT"):
    """With the table's own 14 cards and END, it fills that many blocks."""
    return _file(_table(1, end=card.ljust(CARD) * (blocks * BLOCK // CARD - 15) + b"END"))


def _bomb(size):
    log = _log(_table(1))
    return saved("a.fits.gz", gzip.compress(log.ljust(size, b"\0"), 1))


def _read(path):
    with mock.patch.object(reader, "MAX_UNPACKED", _UNPACKED), reader.LogReader(path) as log:
        return sum(1 for _ in log.records()), log.problems


def _records(path):
    return _read(path)[0]


def _problems(path):
    *listed, last = _read(path)[1]
    assert last == "and further problems"
    return len(listed)


TRIALS = [
    Cut(
        "FITS, problems listed",
        limit("protocols.delayline.fits.reader._KEPT_PROBLEMS"),
        lambda n: _file(_table(1), _table(1, first=1e300) * n),
        _problems,
        far=100,
    ),
    Refusal(
        "FITS, header blocks",
        limit("protocols.delayline.fits.hdus._MAX_HEADER_BLOCKS"),
        _long_header,
        _read,
        "no END",
    ),
    Refusal(
        "FITS, bytes of a row",
        limit("protocols.delayline.fits.hdus._MAX_ROW"),
        lambda n: _file(_table(0, count=n - 8)),
        _read,
        "limit",
    ),
    Refusal(
        "FITS, gzip (limit lowered to 16 MiB)",
        limit("protocols.delayline.fits.reader.MAX_UNPACKED", _UNPACKED),
        _bomb,
        _read,
        "unpack to over",
    ),
    Cut(
        "FITS, a metadata keyword",
        limit("protocols.delayline.fits.cards", 24),
        letters,
        lambda keyword: metadata_cards([(keyword, "1")])[0][0].count("X"),
        far=100,
    ),
    Strain(
        "FITS, one card continued throughout",
        lambda: _long_header(hdus._MAX_HEADER_BLOCKS, b"CONTINUE  'x&'"),
        _records,
        "1",
    ),
    Growth("FITS, rows", 1000, lambda n: _file(_table(n)), _records),
    Growth("FITS, tables", 30, lambda n: _file(*(_table(1, at) for at in range(n))), _records),
    Growth(
        "FITS, rows in gzip",
        1000,
        lambda n: saved("a.fits.gz", gzip.compress(_log(_table(n)))),
        _records,
    ),
    Growth(
        "FITS, headers without END",
        100,
        lambda n: _file(_table(0, end=b"") * n, _table(n)),
        _records,
    ),
]
