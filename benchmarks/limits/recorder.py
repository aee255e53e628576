"""What is written to the delay line's FITS logs, as plain Astropy reads it."""

import asyncio
import threading
from unittest import mock

import numpy as np
from astropy.io import fits

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Wait, letters, numbered, scratch, timing
from ska_elements.protocols.delayline.fits.reader import LogReader
from ska_elements.protocols.delayline.fits.recorder import MAX_BACKLOG, Recorder
from ska_elements.protocols.delayline.fits.records import LOGS, STATUS, CommandRecord, LogRecord
from ska_elements.protocols.delayline.messages import Chunk, Layout, LogType, Status, Unit
from ska_elements.protocols.delayline.replay import ReplayClient
from ska_elements.protocols.snapshot import Snapshot

_MIB = 2**20
_SPEED = 20


def recorded(records):
    """Give the files that some records were written to."""
    recorder = Recorder(folder := scratch())
    for record in records:
        recorder.add(record)
    recorder.close()
    assert not recorder.dropped, recorder.error
    return sorted(folder.iterdir())


def status(labels, utc=1e9):
    layout = Layout((), tuple(labels), ("m",) * len(labels))
    return Status((Unit("A", 1, utc, layout, np.empty(0, np.int8), np.ones(len(labels))),))


def log(text, kind=LogType.INFO):
    return LogRecord(1e9, "A", kind, 0, text)


def _tables(paths, name):
    for path in paths:
        with fits.open(path, memmap=False) as hdus:
            yield from (hdu.data for hdu in hdus if hdu.name == name)


def _most_rows(name):
    def count(records):
        rows = [len(table) for table in _tables(recorded(records), name)]
        assert sum(rows) == len(records)
        return max(rows)

    return count


def _widest_message(text):
    [path] = recorded([log(text)])
    with LogReader(path) as reader:
        assert [record.text for record in reader.records()] == [text]
    [table] = _tables([path], LOGS)
    return max(map(len, table["MESSAGE"]))


def _columns(labels):
    tables = _tables(recorded([status(labels)]), STATUS)
    return [[name for name in table.names if name.startswith("x")] for table in tables]


def _most_items(labels):
    counts = [len(names) for names in _columns(labels)]
    assert sum(counts) == len(labels)
    return max(counts)


def _waiting_for_the_disk(count):
    with mock.patch.object(Recorder, "_check_folder", lambda recorder: threading.Event().wait()):
        recorder = Recorder(scratch())
        for number in range(count):
            samples = np.ones(_MIB // 8)
            recorder.add(Chunk("A", 1, 0, 0, "S", len(samples), "m", 0, 1e9 + number, samples))
    return count - recorder.dropped


def _replayed(path):
    async def run():
        async with Snapshot().following(ReplayClient(path, _SPEED)) as seen:
            await seen.until(lambda: "replayFinished" in seen.readings)
            await seen.until(lambda: seen.readings["replayFinished"].value)
            return seen.readings["replayTime"].value

    return asyncio.run(run())


_ROWS = limit("protocols.delayline.fits.logfile.JOURNAL_ROWS")
_BACKLOG = limit("protocols.delayline.fits.recorder.MAX_BACKLOG", MAX_BACKLOG // _MIB)
TRIALS = [
    Cut("recorder, logs in a file", _ROWS, lambda n: [log("text")] * n, _most_rows(LOGS)),
    Cut(
        "recorder, commands in a file",
        _ROWS,
        lambda n: [CommandRecord(1e9, "A", tag, "Stop") for tag in range(n)],
        _most_rows("DL_CMD"),
    ),
    Cut(
        "recorder, a message",
        limit("protocols.delayline.fits.journals._MESSAGE"),
        letters,
        _widest_message,
        far=16,
        keeps=range(254, 257),
    ),
    Cut(
        "recorder, a column's name",
        limit("protocols.delayline.parsing.MAX_NAME", row="A name, unit"),
        lambda n: [letters(n % 6 or 6) + "é" * ((n - 1) // 6)],
        lambda labels: len(_columns(labels)[0][0]),
        far=5,
    ),
    Cut(
        "recorder, items of a table",
        limit("protocols.delayline.fits.tables.MAX_ITEMS"),
        lambda n: numbered("x@ ", n).split(),
        _most_items,
        far=3,
    ),
    Cut(
        "recorder, MiB waiting",
        _BACKLOG,
        int,
        _waiting_for_the_disk,
        far=20,
        keeps=range(_BACKLOG.size - 1, _BACKLOG.size + 1),
    ),
    Wait(
        "replay, a pause of a year",
        limit("protocols.delayline.replay.MAX_PAUSE"),
        lambda: recorded([status(["x"]), status(["x"], 1.03e9)])[0],
        lambda path: _SPEED * timing(_replayed, "1030000000")(path),
    ),
]
