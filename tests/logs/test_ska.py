import logging

import pytest

from ska_elements.logs import consumer
from ska_elements.logs.record import LoggingLevel, Record
from ska_elements.logs.ska import LineTarget, to_line

LINE = "1|2026-03-01T02:15:07.250Z|WARNING|MainThread|poll|bridge.py#88|tango-device:lab/rx/1|a|b"
SAID = Record(1772331307.25, LoggingLevel.WARNING, "lab/rx/1", "a|b")


def heard(message):
    return consumer.from_fields(["5000", "INFO", "lab/rx/1", message, "", ""])[0][0]


def test_a_line_is_written_as_skas_and_read_back():
    origin = logging.LogRecord("", 0, "/src/bridge.py", 88, "", (), None, "poll")
    origin.threadName = "MainThread"
    assert to_line(SAID, origin) == LINE
    assert heard(LINE) == SAID

    origin.threadName = "link a|b"
    line = to_line(Record(0, LoggingLevel.FATAL, "a/b/c", "two\nlines"), origin)
    assert "\n" not in line and line.split("|")[2:4] == ["CRITICAL", "link-a-b"]


def test_empty_fields_microseconds_and_tracebacks_are_read():
    record = heard("1|2026-03-01T02:15:07.250125Z|CRITICAL|||||it failed\nTraceback")
    assert (record.level, record.message) == (LoggingLevel.FATAL, "it failed\nTraceback")
    assert record.time == pytest.approx(SAID.time + 0.000125, abs=1e-6)


@pytest.mark.parametrize("text", [LINE.replace("-03-", "-13-"), "2" + LINE[1:], "1|2|3|4|5|6|7|8"])
def test_what_only_resembles_a_line_is_kept_whole(text):
    assert heard(text) == Record(5, LoggingLevel.INFO, "lab/rx/1", text)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("console", "console::cout"),
        ("Tango::Logger", "tango::logger"),
        ("syslog::tcp://127.0.0.1:601", "syslog::tcp://127.0.0.1:601"),
        ("syslog::file:///run/log", "syslog::file:///run/log"),
        ("syslog::/run/log", "syslog::file:///run/log"),
        ("file", "file::{}/own.log"),
        ("file::a.log", "file::{}/a.log"),
    ],
)
def test_targets(tmp_path, given, shown):
    assert LineTarget.parse(given).placed(tmp_path / "own.log").text == shown.format(tmp_path)


@pytest.mark.parametrize("given", ["mail::me", "syslog", "syslog::ftp://h:1", "console::cerr"])
def test_an_unknown_target_is_refused(given):
    with pytest.raises(ValueError, match="udp://HOST:PORT"):
        LineTarget.parse(given)


@pytest.mark.parametrize("name", ["archive", "archive.2"])
def test_a_file_that_is_no_log_is_not_appended_to_or_rotated_away(tmp_path, name):
    target = LineTarget.parse("file::archive")
    (tmp_path / name).write_bytes(b"SQLite format 3\0")
    with pytest.raises(ValueError, match="is not a log"):
        target.placed(tmp_path / "own.log")
    (tmp_path / name).write_text(LINE + "\n")
    assert target.placed(tmp_path / "own.log").path == tmp_path / "archive"
