import contextlib
import gzip
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.parsing.text import FileError
from ska_elements.protocols.delayline.fits.decoding import time_of
from ska_elements.protocols.delayline.fits.reader import LogReader
from ska_elements.protocols.delayline.fits.records import CommandRecord, LogRecord
from ska_elements.protocols.delayline.messages import Ack, Chunk, LogType, Status
from tests.protocols.delayline.fits.logs import logs, table, telemetry, write
from tests.protocols.delayline.peers import T0


def read(path, kind=object):
    with LogReader(path) as reader:
        return [each for each in reader.records() if isinstance(each, kind)], reader.problems


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    return write(tmp_path_factory.mktemp("sample") / "sample.fits")


def test_tables_in_any_order_are_merged_by_time(sample):
    records, problems = read(sample)
    assert not problems
    assert records == sorted(records, key=time_of)
    fast = [each for each in records if isinstance(each, Chunk) and each.stream == "Fast"]
    assert np.concatenate([each.samples for each in fast]) == pytest.approx(np.arange(400) / 100)
    slow = next(each for each in records if isinstance(each, Chunk) and each.stream == "Slow")
    assert (slow.utc, slow.rate, slow.unit, slow.samples.dtype) == (T0 + 5e-4, 2, "V", np.int16)


def test_nulls_repeated_rows_and_blank_are_understood(sample):
    first, second, third = read(sample, Status)[0]
    assert (first.acks, first.units[0].flags.tolist()) == ((), [1])
    assert second.acks == (Ack("WKSTN", 0), Ack("WKSTN", 1, True, False, False))
    assert third.units[0].layout.numbers == ()
    assert read(sample, CommandRecord)[0] == [
        CommandRecord(T0 + 1.25, "TRLY1", 0, "DoNothing"),
        CommandRecord(T0 + 1.375, "TRLY1", 1, "DirectSlew", (), (-9.0,)),
    ]
    assert read(sample, LogRecord)[0][1] == LogRecord(
        T0 + 2, "TRLY1", LogType.SEVERE_FAULT, 0b100, "Stall: motor"
    )


@pytest.mark.parametrize("keywords", [{"SMPRATE1": "2"}, {"SMPRATE3": 100.0}, {"TBL_VER": 1}])
def test_missing_rates_are_inferred(tmp_path, keywords):
    chunks, _ = read(write(tmp_path / "a.fits", telemetry(0, 3, **keywords)))
    assert {(each.stream, each.rate) for each in chunks} == {("Slow", 2), ("Fast", 100)}


def test_other_ways_to_write_cells(tmp_path):
    columns = [
        ("utc", "2D", [[T0, T0 + 0.5]]),
        ("Unsigned", "4I", np.array([[1, 2, 3, 65535]], "u2"), {"bzero": 32768}),
        ("Ragged", "PE()", [np.array([1, 2, 3], "f4")]),
        ("Note", "4A", ["text"]),
    ]
    hdu = table("dl_telemetry", columns, SMPRATE2=4)
    chunks, problems = read(write(tmp_path / "a.fits", hdu))
    assert not problems
    assert [(each.stream, each.utc - T0, each.rate, each.samples.tolist()) for each in chunks] == [
        ("Unsigned", 0, 4, [1, 2]),
        ("Ragged", 0, 3, [1, 2, 3]),
        ("Unsigned", 0.5, 4, [3, 65535]),
    ]


def test_log_types_in_any_spelling(tmp_path):
    types = ["DL_LOG_SEVERE_FAULT", "SEVERE FAULT", "fault", "5", "Debug", "what"]
    records, _ = read(write(tmp_path / "a.fits", logs(types, ["x"] * 6)))
    assert [each.type for each in records] == [6, 6, 5, 5, 2, 4]


def test_a_compressed_file_whole_or_cut(sample, tmp_path):
    packed = gzip.compress(sample.read_bytes())
    (path := tmp_path / "a.fits.gz").write_bytes(packed)
    assert (len(read(path)[0]), read(path)[1]) == (len(read(sample)[0]), [])
    path.write_bytes(packed[:-300])
    records, problems = read(path)
    assert records
    assert "compressed data" in problems[0]


def test_compressed_data_that_are_no_fits_file_are_not_unpacked(tmp_path):
    (path := tmp_path / "a.fits.gz").write_bytes(gzip.compress(bytes(100_000)))
    with pytest.raises(FileError, match="they are not a FITS file"):
        read(path)


def test_a_header_without_an_end_stops_at_the_next(sample, tmp_path):
    whole = sample.read_bytes()
    at = whole.index(b"XTENSION=")
    endless = b"XTENSION= 'BINTABLE'".ljust(2880)
    (path := tmp_path / "a.fits").write_bytes(whole[:at] + endless + whole[at:])
    records, problems = read(path)
    assert problems == ["HDU 2: the header has no END before the next begins"]
    assert len(records) == len(read(sample)[0])


@pytest.mark.parametrize(
    ("kept", "rows", "problem"),
    [
        (-2880 + 824, 4, "HDU 7 (DL_TELEMETRY): the file is cut short after the data"),
        (-2880 + 500, 3, "324 bytes before the end of the data; 1 of 2 rows are whole"),
        (-2880, 2, "0 of 2 rows are whole"),
        (-4000, 2, "HDU 7: the file is cut short in the header"),
    ],
)
def test_a_cut_file_gives_what_is_whole(sample, tmp_path, kept, rows, problem):
    (path := tmp_path / "cut.fits").write_bytes(sample.read_bytes()[:kept])
    chunks, problems = read(path, Chunk)
    assert len(chunks) == 2 * rows
    assert len(problems) == 1
    assert problem in problems[0]


def test_damage_in_the_middle_costs_only_that_table(sample, tmp_path):
    data = sample.read_bytes()
    (path := tmp_path / "a.fits").write_bytes(data[:2880] + bytes(2880) + data[5760:])
    records, problems = read(path)
    assert problems == ["HDU 2: there is no FITS header at byte 2880"]
    assert len(records) == len(read(sample)[0]) - 2


def test_what_is_no_log_is_refused_with_the_cause(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("utc,value\n")
    write(tmp_path / "image", fits.ImageHDU(np.ones(3)))
    for name, cause in [
        ("missing", "No such file"),
        (".", "is not a file"),
        ("empty", "is empty"),
        ("text", "is not a FITS file"),
        ("image", "has no delay-line tables"),
    ]:
        with pytest.raises(FileError, match=cause):
            LogReader(tmp_path / name)


VALUES = [
    "0",
    "-1",
    "7",
    "99999999999999",
    "1E999",
    "'x'",
    "'0D'",
    "'PJ'",
    "'8A'",
    "'64X'",
    "T",
    "",
]


@settings(max_examples=300)
@given(st.data(), st.sampled_from(VALUES))
def test_no_header_value_crashes_the_reader(sample, data, value):
    content = bytearray(sample.read_bytes())
    cards = [at for at in range(0, len(content), 80) if content[at + 8 : at + 10] == b"= "]
    at = data.draw(st.sampled_from(cards))
    content[at + 10 : at + 80] = value.encode().ljust(70)
    (path := sample.with_name("spoilt.fits")).write_bytes(content)
    with contextlib.suppress(FileError):
        assert all(0 <= time_of(record) < 2**32 for record in read(path)[0])


FREE_WHILE_OPEN = """
import pathlib, shutil, sys, tempfile
from ska_elements.protocols.delayline.fits.reader import LogReader
with LogReader(pathlib.Path(sys.argv[1])) as reader:
    print(shutil.disk_usage(tempfile.gettempdir()).free, len([*reader.records()]), reader.problems)
"""


@pytest.mark.system
def test_a_compressed_file_leaves_half_of_a_small_disk_free(sample, tmp_path):
    (path := tmp_path / "a.fits.gz").write_bytes(gzip.compress(sample.read_bytes() + bytes(2**24)))
    (disk := tmp_path / "disk").mkdir()
    mounted = 'mount -t tmpfs -o size=8m none "$0" && TMPDIR="$0" exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", mounted, disk, sys.executable, "-c"]
    said = subprocess.check_output([*command, FREE_WHILE_OPEN, path], text=True)
    free, records, problems = said.split(" ", 2)
    assert int(free) > 3.9 * 2**20
    assert int(records) == len(read(sample)[0])
    assert f"over half the free space of {disk}" in problems
