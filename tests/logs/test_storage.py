import codecs
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.logs import files
from ska_elements.logs.record import MAX_MESSAGE, LoggingLevel, Record, shortened
from ska_elements.logs.syslog import MAX_DATAGRAM, Server, encode

# RFC 5424, section 6.
HEADER = re.compile(
    rb"<\d{1,3}>1 \d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{1,6}Z [!-~]{1,255} [!-~]{1,48} \d+ - - "
)
ANY_TEXT = st.text(st.characters(), max_size=300)


def record(message, source="a/b/c", level=LoggingLevel.INFO):
    return Record(1.7e9, level, source, message)


@given(ANY_TEXT, st.integers(1, 20), st.text(min_size=1, max_size=255))
def test_any_text_gives_one_valid_line_within_the_limit(text, times, source):
    line = encode(record(text * times, source), MAX_DATAGRAM)
    assert len(line) <= MAX_DATAGRAM
    body = line[HEADER.match(line).end() :]
    assert body.isascii() or body.startswith(codecs.BOM_UTF8)
    assert body.decode("utf-8-sig").isprintable()


def test_a_line_for_tcp_or_a_file_has_up_to_8000_bytes():
    assert 7900 < len(encode(record("x" * 20_000))) <= 8000


def test_levels_are_syslogs_severities_and_a_cut_keeps_both_ends():
    priorities = [encode(record("", level=level))[:5] for level in list(LoggingLevel)[1:]]
    assert priorities == [b"<130>", b"<131>", b"<132>", b"<134>", b"<135>"]
    long = f"Traceback {'x' * 20_000} KeyError"
    assert re.search(rb"c: Traceback x+ \[\.\.\.\] x+ KeyError$", encode(record(long), 1024))
    assert re.fullmatch(r"Traceback x+ \[\.\.\.\] x+ KeyError", shortened(long))
    assert len(shortened(long)) <= MAX_MESSAGE


@pytest.mark.parametrize(
    ("text", "meaning"),
    [("localhost", "udp://localhost:514"), ("TCP://[::1]:601/", "tcp://[::1]:601")],
)
def test_a_server_is_read_as_people_write_it(text, meaning):
    assert str(Server.parse(text)) == meaning


@pytest.mark.parametrize("text", ["", "http://x", "x:0", "x:5a", "/dev/log", "::1"])
def test_what_is_no_server_is_refused(text):
    with pytest.raises(ValueError):
        Server.parse(text)


def test_files_rotate_within_their_size_and_keep_the_newest_in_order(tmp_path):
    kept = files.LogFiles(tmp_path / "new/d.log", max_bytes=1000)
    waiting = [record(str(n)) for n in range(200)]
    while waiting:
        del waiting[: kept.append(waiting[:7])]
    contents = [kept.read(age) for age in reversed(range(files.COUNT))]
    assert len(list((tmp_path / "new").iterdir())) == files.COUNT
    assert all(800 < len(content) <= 1000 for content in contents[:-1])
    numbers = [int(line.split()[-1]) for line in b"".join(contents).splitlines()]
    assert numbers == list(range(numbers[0], 200))


def test_half_a_line_from_a_power_cut_does_not_spoil_the_next(tmp_path):
    kept = files.LogFiles(tmp_path / "d.log")
    kept.newest.write_bytes(b"<134>1 2026")
    kept.append([record("whole")])
    assert kept.read(0).splitlines() == [b"<134>1 2026", encode(record("whole"))]
    assert kept.read(1) == b""
