from datetime import UTC, datetime

import pytest

from ska_elements.protocols.mcs.clock import Clock, Stamp
from ska_elements.protocols.mcs.references import NOTE_PERIOD, References

LEAP_DAY = 57753  # 31 December 2016
MIDNIGHT = datetime(2017, 1, 1, tzinfo=UTC).timestamp()


def test_the_icds_example_date():
    moment = datetime(2008, 12, 28, 3, 25, 45, 678500, tzinfo=UTC)
    assert Stamp.from_unix(moment.timestamp()) == (54828, 12345678)


def stamps(*readings):
    """Read a clock at pairs of wall time from midnight and monotonic time."""
    now = [MIDNIGHT - 10, -10]
    clock = Clock(lambda: now[0], lambda: now[1])
    for wall, steady in readings:
        now[:] = MIDNIGHT + wall, steady
        yield clock.now()


def test_the_second_that_the_kernel_repeats_is_sent_as_the_leap_second():
    assert list(stamps((-0.5, -0.5), (-0.75, 0.25), (-0.25, 0.75), (0.25, 1.25))) == [
        (LEAP_DAY, 86_399_500),
        (LEAP_DAY, 86_400_250),
        (LEAP_DAY, 86_400_750),
        (LEAP_DAY + 1, 250),
    ]


def test_an_earlier_step_of_the_clock_is_no_leap_second():
    assert list(stamps((-5, -4), (-0.5, 0.5)))[-1] == (LEAP_DAY, 86_399_500)


@pytest.mark.parametrize(
    ("later", "earlier", "seconds"),
    [
        ((LEAP_DAY + 1, 0), (LEAP_DAY, 86_399_000), 2),
        ((LEAP_DAY + 1, 0), (LEAP_DAY, 86_400_500), 0.5),
        ((LEAP_DAY, 0), (LEAP_DAY - 1, 86_399_000), 1),
        ((0, 0), (1, 0), -86400),
        ((999_999, 0), (999_998, 0), 86400),
    ],
)
def test_differences_count_leap_seconds(later, earlier, seconds):
    assert Stamp(*later).seconds_after(Stamp(*earlier)) == seconds


def test_a_restarted_process_starts_above_the_references_it_had_used():
    now = MIDNIGHT
    old, used = References(lambda: now), []
    for _ in range(20_000):
        now += 1 / 5000
        used.append(old.take())
    now += 0.01
    assert len(set(used)) == len(used)
    assert References(lambda: now).take() > max(used)


def test_references_wrap_around_the_reserved_numbers_and_ignore_a_clock_set_back():
    times = iter([(999_999_996.5 / 10_000), 0, 0])
    references = References(lambda: next(times))
    assert [references.take() for _ in range(3)] == [999_999_997, 999_999_998, 1]


def test_references_do_not_repeat_after_a_restart_with_the_clock_set_back(tmp_path):
    path, now = tmp_path / "state" / "references.json", MIDNIGHT
    old = References(lambda: now)
    old.note(path)
    now += 2 * NOTE_PERIOD
    last = old.take()
    now -= 3600
    new = References(lambda: now)
    new.note(path)
    assert (first := new.take()) > last
    new.note(path)
    assert new.take() == first + 1


@pytest.mark.parametrize("text", ["", "[]", '{"version": 2, "bound": 1}', '{"version": 1}'])
def test_a_damaged_file_of_references_is_reported_and_replaced(tmp_path, text):
    (path := tmp_path / "references.json").write_text(text)
    with pytest.raises(OSError, match="not a file of version 1"):
        References(lambda: 1).note(path)
    assert path.read_text() == '{"version": 1, "bound": 1210000}'
