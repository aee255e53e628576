from pathlib import Path

import pytest

from ska_elements.actions.language import parse_line
from ska_elements.observing.record import Record, dump, parse
from ska_elements.observing.store import RecordFile

SAMPLE = Path(__file__).with_name("version-1.observation.json").read_text()
RECORD = Record(
    configurations=({"stream": "Ω"},),
    scan={"id": 7},
    actions=(parse_line("""Abort call lab/rx/* capture_stop {stream} "it's over" """),),
    configured=frozenset(["lab/dish/1"]),
    scanning=frozenset(["lab/rx/1"]),
    capabilities=frozenset(["lab/imaging/1"]),
)


def test_version_1_is_read_and_written_whole(tmp_path):
    assert parse(SAMPLE) == (12, RECORD)
    file = RecordFile(tmp_path / "new/a.observation.json")
    assert file.read() is None
    file.write(dump(12, RECORD))
    assert file.read() == SAMPLE


def test_a_record_that_is_cut_short_or_lacks_a_field_is_refused():
    cut = [SAMPLE[:length] for length in range(len(SAMPLE) - 1)]
    names = ["version", "observation", *Record.__slots__]
    for text in cut + [SAMPLE.replace(f'"{name}"', '"other"') for name in names]:
        with pytest.raises(ValueError, match=r"column|missing or wrong"):
            parse(text)
