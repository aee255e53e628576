"""A log as another writer might make it: by Astropy alone, from the specification's text."""

import numpy as np
from astropy.io import fits

from tests.protocols.delayline.peers import T0


def table(name, columns, **keywords):
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column(label, form, array=values, **dict(*more))
            for label, form, values, *more in columns
        ]
    )
    hdu.header["EXTNAME"] = name
    for keyword, value in keywords.items():
        hdu.header[f"HIERARCH {keyword}" if len(keyword) > 8 else keyword] = value
    return hdu


def telemetry(first, rows=2, **keywords):
    seconds = first + np.arange(rows)
    columns = [
        ("Slow", "2I", np.repeat(seconds, 2).reshape(-1, 2), {"unit": "V"}),
        ("UTC", "1D", T0 + seconds),
        ("Fast", "100E", seconds[:, None] + np.arange(100) / 100, {"unit": "mm"}),
    ]
    keywords = keywords or {"SMPRATE1": 2, "SMPRATE3": 100, "TIMOFF1": 500, "TIMOFF3": 0}
    return table("DL_TELEMETRY", columns, CLID="TRLY1", SEC_CLID=0, REFSTRM=3, **keywords)


def status():
    columns = [
        ("UTC", "D", T0 + np.array([0.5, 1.5, 1.5, 3.5])),
        ("Idle", "L", [True, False, False, False]),
        ("Roll", "D", [1, 2, 2, np.nan], {"unit": "deg"}),
        ("ICMD", "J", [-1, 0, 1, -1]),
        ("CMDSRC", "8A", ["", "WKSTN", "WKSTN", ""]),
        ("CMDTAG", "J", [0, 0, 1, 0]),
        ("PFLAGS", "3L", [[0, 0, 0], [1, 1, 1], [1, 0, 0], [0, 0, 0]]),
    ]
    return table("DL_STATUS", columns, CLID="TRLY1")


def commands():
    columns = [
        ("UTC", "D", [T0 + 1.25, T0 + 1.375]),
        ("DEST", "8A", ["TRLY1", "TRLY1"]),
        ("CMDTAG", "J", [0, 1]),
        ("CMD", "16A", ["DoNothing", "DirectSlew"]),
        ("IPAR", "3J", np.full((2, 3), -99)),
        ("FPAR", "D", [np.nan, -9.0]),
    ]
    return table("DL_CMD", columns, BLANK=-99)


def logs(types=("DL_LOG_INFO", "severe_fault"), texts=("hello", "Stall: motor"), first=T0):
    columns = [
        ("UTC", "D", [first, *(T0 + 2 + np.arange(len(types) - 1))]),
        ("CLID", "8A", ["TRLY1"] * len(types)),
        ("TYPE", "20A", types),
        ("TRLYMASK", "10L", [np.arange(10) == 2] * len(types)),
        ("MESSAGE", "80A", texts),
    ]
    return table("DL_LOG", columns)


def write(path, *hdus):
    hdus = hdus or (
        logs(),
        telemetry(2),
        commands(),
        fits.ImageHDU(np.ones((9, 9))),
        status(),
        telemetry(0),
    )
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path
