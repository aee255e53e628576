"""Recordings, read back with plain Astropy and checked by fitsverify."""

import asyncio
import re
import resource
import subprocess
import threading
import time
import tracemalloc
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits

from ska_elements.model import ElementError, HealthState
from ska_elements.protocols.delayline.commands import Numbering
from ska_elements.protocols.delayline.fits import logfile, recorder
from ska_elements.protocols.delayline.fits.reader import LogReader
from ska_elements.protocols.delayline.fits.records import LogRecord
from ska_elements.protocols.delayline.fits.tables import telemetry_tables
from ska_elements.protocols.delayline.messages import Chunk, LogType, Status
from ska_elements.protocols.delayline.parsing import parse
from tests.harness import wait_until
from tests.protocols.delayline.peers import T0, ack, chunk, listening, stat, tele, unit

NULL = -(2**31)
# Astropy's warning about the nulls that the specification demands.
pytestmark = pytest.mark.filterwarnings("ignore:.*NULL.*")


def verify(path):
    report = subprocess.run(["fitsverify", path], capture_output=True, text=True, timeout=20)
    assert re.search(r" and 0 error", report.stdout), report.stderr


def tables(path, name):
    with fits.open(path, memmap=False) as hdus:
        return [(hdu.header, hdu.data) for hdu in hdus if hdu.name == name]


def raw(data, column):
    return data.view(np.ndarray)[column].tobytes()


@pytest.fixture(autouse=True)
def one_batch(monkeypatch):
    monkeypatch.setattr(recorder, "TABLE_SECONDS", 600)


async def record(folder, *messages, before=(), **options):
    async with listening(record_directory=folder, **options) as bench:
        peer = await bench.connect()
        for number, batch in enumerate((before, messages)):
            if number:
                path = await bench.call("StartRecording", 600)
            peer.send(*batch, stat(unit("END", numbers={"Batch": number})))
            await bench.sees("END:Batch", number)
        assert await bench.call("StopRecording", None) == path
    return path


async def test_telemetry_tables(tmp_path):
    fast = np.random.default_rng(0).normal(size=(3, 5000)).astype("f4")
    messages = [
        tele(chunk(name, samples, rate, utc=T0 + n + offset / 1e6, offset=offset, group=7))
        for n in range(3)
        for name, samples, rate, offset in [
            *((f"S{k}", np.full(10, n + k, "i2"), 10, 350) for k in range(9)),
            ("Fast", fast[n], 5000, 100),
        ]
    ]
    began = time.time()
    path = await record(tmp_path, *messages, before=[tele(chunk("Early", [1.0]))])
    [(header, data)] = tables(path, "DL_TELEMETRY")
    assert (header["CLID"], header["SEC_CLID"], header["TBL_VER"]) == ("TRLY1", 7, "1")
    assert header["DATE-OBS"] == "2023-11-14T22:13:20.000"
    assert re.fullmatch(r"[-\d]{10}T[:\d]{8}", header["DATE"])
    assert header["DATE-NOM"][:19] == time.strftime("%FT%T", time.gmtime(header["UTC-NOM"]))
    assert began - 0.001 <= header["UTC-NOM"] <= time.time()
    assert header[f"TTYPE{header['REFSTRM']}"] == "Fast"
    keywords = ("TTYPE", "TFORM", "TUNIT", "SMPRATE", "TIMOFF")
    assert [header[f"{key}2"] for key in keywords] == ["Fast", "5000E", "V", 5000, 0]
    assert [header[f"{key}11"] for key in keywords] == ["S8", "10I", "V", 10, 250]
    assert header.cards["SMPRATE11"].image.startswith("HIERARCH SMPRATE11")
    assert data["UTC"].tolist() == [T0 + n + 1e-4 for n in range(3)]
    assert np.array_equal(data["Fast"], fast)
    assert data["S8"][:, 0].tolist() == [8, 9, 10]


async def test_status_tables_have_nulls_and_a_row_for_each_acknowledgement(tmp_path):
    path = await record(
        tmp_path,
        stat(
            unit(flags={"Idle": 1}),
            unit(flags={"Track": 0}, numbers={"Roll": 0.5}, utc=T0 + 1),
            acks=[ack(7), ack(8, (1, 0, 0)), ack(9, source="A-TEST-PROGRAM")],
        ),
        stat(unit(numbers={"Roll": 2}, utc=T0 + 2)),
        stat(unit(numbers={"Other": 3}, utc=T0 + 3, config=2)),
    )
    (header, data), (_, reconfigured), _ = tables(path, "DL_STATUS")
    assert {"DATE-OBS", "DATE", "TBL_VER", "CLID", "DATE-NOM", "UTC-NOM"} <= set(header)
    assert data.names == ["UTC", "Idle", "Track", "Roll", "ICMD", "CMDSRC", "CMDTAG", "PFLAGS"]
    assert (data["UTC"] - T0).tolist() == [0, 1, 1, 2]
    assert (raw(data, "Idle"), raw(data, "Track")) == (b"T\0\0\0", b"\0FF\0")
    assert np.array_equal(data["Roll"], [np.nan, 0.5, 0.5, 2], equal_nan=True)
    assert (data["ICMD"].tolist(), data["CMDTAG"].tolist()) == ([1, 2, 3, NULL], [7, 8, 9, NULL])
    assert (header["TNULL5"], header["TUNIT4"]) == (NULL, "mm")
    assert list(data["CMDSRC"]) == ["WKSTN", "WKSTN", "A-TEST-PROGRAM", ""]
    assert raw(data, "PFLAGS") == b"TTTTFFTTT\0\0\0"
    assert reconfigured.names[1:3] == ["Other", "ICMD"]
    with LogReader(tmp_path / path) as reader:
        read = [r for r in reader.records(["DL_STATUS"]) if r.units[0].client == "TRLY1"]
    assert [[each.tag for each in status.acks] for status in read] == [[7], [8, 9], [], []]
    assert [status.units[0].layout.flags for status in read] == [("Idle",), ("Track",), (), ()]


async def test_commands_and_logs_are_recorded_without_being_asked(tmp_path):
    numbering = Numbering.ONE_BASED_FROM_BIT_ONE
    async with listening(record_directory=tmp_path, numbering=numbering) as bench:
        peer = await bench.connect("SHEAR1")
        for name, argument in ("LogVideoOn", [1, 5]), ("SetFiducial", [1, 2, 3]):
            call = asyncio.create_task(bench.call(name, argument))
            peer.send(stat(unit("SHEAR1"), acks=[ack((await peer.receive())[4])]))
            await call
        peer.send(stat(unit("SHEAR1", logs=[(6, 0b10000000010, "Dark: no light")], utc=T0 + 0.5)))
        peer.writer.close()
        await bench.sees("SHEAR1.connected", False)
    [path] = tmp_path.iterdir()
    assert not tables(path, "DL_STATUS")
    [(header, commands)] = tables(path, "DL_CMD")
    assert (header["BLANK"], header["TNULL5"], header["CMDSRC"]) == (NULL, NULL, "WKSTN")
    assert header.cards["BLANK"].image.startswith("HIERARCH BLANK")
    assert [tuple(row)[1:4] for row in commands] == [
        ("SHEAR1", 1, "LogVideoOn"),
        ("SHEAR1", 2, "SetFiducial"),
    ]
    assert commands["IPAR"].tolist() == [[5, NULL], [NULL, NULL]]
    assert np.array_equal(commands["FPAR"], [[np.nan, np.nan], [2, 3]], equal_nan=True)
    [(header, logs)] = tables(path, "DL_LOG")
    assert {"DATE-OBS", "DATE", "TBL_VER"} <= set(header)
    assert logs.names == ["UTC", "CLID", "TYPE", "TRLYMASK", "TIME-OBS", "MESSAGE"]
    *start, mask, clock, text = logs[1]
    assert start == [T0 + 0.5, "SHEAR1", "SEVERE FAULT"]
    assert (np.flatnonzero(mask).tolist(), clock, text) == (
        [0, 9],
        "22:13:20.500",
        "Dark: no light",
    )
    assert logs[2]["MESSAGE"].startswith("Disconnected: SHEAR1")


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:It is strongly recommended that column names")
async def test_awkward_input_gives_a_valid_file_with_every_sample(tmp_path):
    video = np.arange(24, dtype="i2").reshape(2, 3, 4)
    meta = ("CRPIX1", "2.5", "CTYPE1", "X", "NAXIS2", "9", "END", "", "EQUINOX", "é", "a b", "k: 1")
    names = ["UTC", "V+5", "V-5", "it's", "µ %41 ", "DiffPos", "diffpos", "Ω" * 64, "'" * 64]
    text = "Odd: \x1b[2J µ %41\n" + "long  " * 200
    chunks = [
        *(chunk(name, np.arange(10.0) + n) for n, name in enumerate(names)),
        *(chunk("Irregular", np.arange(n) + t, 200, utc=T0 + t) for t, n in enumerate([3, 150, 3])),
        *(chunk("Slow", np.array([n], "i4"), 0, utc=T0 + n) for n in (0, 0, 9)),
        chunk("Video", video, 20),
        *(chunk(f"M{n}", np.array([n], "f4"), 1, client="MANY") for n in range(1100)),
    ]
    path = await record(
        tmp_path,
        tele(*chunks),
        stat(unit("a: 1", {"ICMD": 1}, {"pflags": 2}, logs=[(5, 1, text)], units="°C")),
        stat(unit("MANY", numbers={f"N{n}": n for n in range(1100)}), acks=[ack(2**32 - 1)]),
        stat(acks=[ack(5)]),
        before=[tele(chunk("Video", video, 20, meta=meta))],
    )
    verify(path)
    found, headers = {}, {}
    for header, data in tables(path, "DL_TELEMETRY"):
        for name in data.names[1:]:
            found.setdefault(unquote(name), []).extend(np.ravel(data[name]).tolist())
            headers[name] = header, data
    sent = {}
    for each in parse(tele(*chunks)).chunks:
        sent.setdefault(each.stream, []).extend(each.samples.ravel().tolist())
    assert sorted(found.values()) == sorted(sent.values())
    assert set(sent) - set(found) == set(names[-2:])
    header, data = headers["Video"]
    assert np.array_equal(data["Video"], [video])
    keywords = ("CRPIX1", "CTYPE1", "NAXIS2", "META_NAXIS2", "A_B")
    assert [header[key] for key in keywords] == [2.5, "X", 1, "9", "k: 1"]
    with LogReader(tmp_path / path) as reader:
        records = list(reader.records())
    assert not reader.problems
    assert text in [each.text for each in records if isinstance(each, LogRecord)]
    assert set(names[:-2]) < {each.stream for each in records if isinstance(each, Chunk)}
    statuses = [each for each in records if isinstance(each, Status)]
    [odd] = [each.units[0].layout for each in statuses if each.units[0].client == "a: 1"]
    assert (odd.flags, odd.numbers, odd.units) == (("ICMD",), ("pflags",), ("°C",))
    assert sum(len(s.units[0].numbers) for s in statuses if s.units[0].client == "MANY") == 1100
    assert [each.tag for status in statuses for each in status.acks] == [-1, 5]


async def test_a_recording_ends_by_itself_and_mistakes_are_explained(tmp_path):
    async with listening() as bench:
        with pytest.raises(ElementError, match="needs the property RecordDirectory"):
            await bench.call("StartRecording", 1)
    async with listening(record_directory=tmp_path / "new" / "folder") as bench:
        for seconds in (0, -1, 1e9, float("nan")):
            with pytest.raises(ElementError, match="a recording lasts"):
                await bench.call("StartRecording", seconds)
        first = await bench.call("StartRecording", 0.05)
        await bench.sees("recording", False)
        second = await bench.call("StartRecording", 600)
        assert (bench.value("recording"), bench.value("recordFile")) == (True, second)
        assert first < second
        with pytest.raises(ElementError, match="a recording is running"):
            await bench.call("StartRecording", 1)
    (tmp_path / "file").touch()
    async with listening(record_directory=tmp_path / "file") as bench:
        await bench.until(lambda: any("cannot record in" in text for text in bench.health.reasons))
        with pytest.raises(ElementError, match="cannot record in"):
            await bench.call("StartRecording", 600)
        await bench.sees("recording", False)


async def test_a_stuck_disk_holds_up_nothing_and_what_is_dropped_is_counted(tmp_path, monkeypatch):
    moving = threading.Event()
    monkeypatch.setattr(recorder, "TABLE_SECONDS", 0.05)
    monkeypatch.setattr(recorder, "MAX_BACKLOG", 500_000)
    monkeypatch.setattr(logfile.os, "fdatasync", lambda fd: moving.wait(60))
    async with listening(record_directory=tmp_path) as bench:
        peer = await bench.connect("TRLY1")
        path = await bench.call("StartRecording", 600)
        peer.send(*(tele(chunk("S", np.full(10_000, n), utc=T0 + n)) for n in range(20)))
        await bench.sees("recordsDropped", 14)
        await bench.sees("TRLY1:S[]", np.full(10_000, 19))
        assert bench.health.reasons == ("the recording is incomplete; see recordsDropped",)
        moving.set()
        await bench.call("StopRecording", None)
        await bench.call("ClearFaults", "*")
        assert bench.health.state is HealthState.OK
    assert sum(len(data) for _, data in tables(path, "DL_TELEMETRY")) == 6


def samples(n, size=5000):
    return Chunk("TRLY1", 1, 0, 0, "S", size, "V", 0, T0 + n, np.full(size, n, "f8"))


@pytest.mark.system
@pytest.mark.forked
def test_a_full_disk_leaves_a_whole_file_and_recording_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "TABLE_SECONDS", 0.02)
    writer = recorder.Recorder(tmp_path)
    path = tmp_path / writer.mark(T0).result()
    empty = path.stat().st_size
    writer.add(samples(0))
    wait_until(lambda: path.stat().st_size > empty)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 10_000, limits[1]))
    writer.add(samples(1))
    wait_until(lambda: writer.dropped == 1)
    assert "File too large" in writer.error
    verify(path)
    writer.add(LogRecord(T0, "VME", LogType.INFO, 0, "still logged"))
    wait_until(lambda: b"still logged" in path.read_bytes())
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    writer.add(samples(2))
    writer.close()
    assert not writer.error
    assert [data["S"][0, 0] for _, data in tables(path, "DL_TELEMETRY")] == [0, 2]


@pytest.mark.system
def test_the_file_is_valid_after_every_single_write(tmp_path, monkeypatch):
    file = logfile.LogFile(tmp_path, T0)
    write, counts = file._write, []

    def checked(data, offset):
        write(data, offset)
        verify(file.path)
        counts.append(len(tables(file.path, "DL_TELEMETRY")))

    monkeypatch.setattr(file, "_write", checked)
    file.add_tables(telemetry_tables([[samples(0)], [samples(1, 10)]], T0))
    file.close()
    assert counts == [0] * 7 + [2]


def test_a_full_log_table_or_a_deleted_file_starts_another(tmp_path, monkeypatch):
    monkeypatch.setattr(logfile, "JOURNAL_ROWS", 4)
    writer = recorder.Recorder(tmp_path)
    (tmp_path / writer.mark(T0).result()).unlink()
    for n in range(10):
        writer.add(LogRecord(T0, "VME", LogType.INFO, 0, str(n)))
    writer.close()
    logs = [tables(path, "DL_LOG")[0][1] for path in sorted(tmp_path.iterdir())]
    assert ["".join(table["MESSAGE"]) for table in logs] == ["0123", "4567", "89"]


def test_memory_does_not_grow_with_the_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "TABLE_SECONDS", 0.01)
    monkeypatch.setattr(recorder, "_SETTLE_SECONDS", 0)
    writer = recorder.Recorder(tmp_path)
    writer.mark(T0).result()
    tracemalloc.start()
    try:
        for n in range(30):
            writer.add(samples(n, 125_000))
            wait_until(lambda: not writer._backlog)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        writer.close()
    assert (tmp_path / writer.path).stat().st_size > 30e6 > 5 * peak
