"""The delay line's FITS logs."""

import gzip
import struct

from benchmarks.limits.trials import Growth, WorstInput, saved
from ska_elements.protocols.delayline.fits import reader
from ska_elements.protocols.delayline.fits.cards import BLOCK, CARD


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


def _long_header(blocks):
    """With the table's own 14 cards and END, it fills that many blocks."""
    return _file(
        _table(1, end=b"CONTINUE  'x&'".ljust(CARD) * (blocks * BLOCK // CARD - 15) + b"END")
    )


def _records(path):
    with reader.LogReader(path) as log:
        return sum(1 for _ in log.records())


TRIALS = [
    WorstInput(
        "FITS, one card continued throughout",
        1000,
        _long_header,
        lambda path: f"read {_records(path)} record",
        "read 1 record",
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
