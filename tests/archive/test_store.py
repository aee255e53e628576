import math
import time

import numpy as np
import pytest

from ska_elements import archive
from ska_elements.archive.database import ArchiveError
from ska_elements.archive.expiry import ExpiryClock, expire
from ska_elements.archive.layout import layout_of
from ska_elements.archive.recorder import Mode
from ska_elements.archive.schema import KINDS
from tests.archive.rig import FACILITY, T0, Rig


def extremes(kind):
    if kind.type == "devencoded":
        return [("raw", b""), ("raw", bytes(range(256)))]
    if not kind.numeric:
        return ["", "'\\%s? \xff\n "]
    if kind.dtype == "bool":
        return [False, True]
    limits = (np.finfo if kind.dtype[0] == "f" else np.iinfo)(kind.dtype)
    return np.array([limits.min, limits.max], kind.dtype).tolist()


def test_values_come_back_exactly(rig):
    kinds = [kind for kind in KINDS.values() if not (kind.array and kind.type == "devencoded")]
    for kind in kinds:
        rig.track(kind.name, kind.name)
        pair = extremes(kind)
        for at, value in enumerate([pair, [], pair[:1]] if kind.array else pair):
            rig.hear(kind.name, value, at, set_point=pair[::-1] if kind.array else pair[0])
    rig.now = 9
    for kind in kinds:
        history, pair = rig.read(kind.name), extremes(kind)
        if kind.array:
            assert [each.tolist() for each in history.value] == [pair, [], pair[:1]], kind
            assert history.value[0].dtype == kind.dtype
            assert not kind.writable or history.set_point[1].tolist() == pair[::-1]
        else:
            pair = [data for _, data in pair] if kind.type == "devencoded" else pair
            assert (history.value.tolist(), history.value.dtype) == (pair, kind.dtype), kind
            assert history.set_point.tolist() == [pair[0] if kind.writable else None] * 2
        if kind.numeric:
            reduced = rig.read(kind.name, -1, points=1)
            assert [*reduced.minimum.tolist(), *reduced.maximum.tolist()] == pair, kind

    for at, value in enumerate([math.nan, math.inf, -math.inf, 5e-324]):
        rig.hear("odd", value, at)
    assert str(rig.read("odd").value.tolist()) == "[nan, inf, -inf, 5e-324]"
    rig.track("padded", "array_devlong_rw")
    for at in (1, 2):
        rig.hear("padded", [5], at, set_point=[1, 2])
    rig.lose("padded", 3)
    assert rig.read("padded").minimum.tolist() == [5, 5, None]
    assert rig.read("padded", points=1).minimum.tolist() == [5]
    rig.track("image", "array_devfloat_ro")
    rig.hear("image", [[1, math.nan], [3, 4]], 1)
    rig.hear("image", np.zeros((300, 300)), 2)
    image = rig.read("image")
    np.testing.assert_equal(image.value[0], [[1, math.nan], [3, 4]])
    assert (image.quality[1], image.error[1][-24:]) == (1, "more than 65536 elements")
    rig.track("text", "scalar_devstring_ro")
    rig.hear("text", "é" * 20000, 1)
    rig.lose("text", 2, "Ω" * 300)
    text = rig.read("text")
    assert text.value[0] == "é" * 16384
    assert text.error.tolist() == ["cut to 16384 characters", "Ω" * 255]


def test_rows_stay_in_the_order_heard_whatever_their_stamps(rig):
    for value in (1, 2, 2, 3):
        rig.hear("equal", value, 6, stamp=5)
    assert rig.rows("equal") == [(5, 1), (5.000001, 2), (5.000002, 3)]

    rig.hear("steady", 1, 10, stamp=-500, pushed=False)
    rig.hear("steady", 1, 11, pushed=False)
    rig.lose("steady", 20)
    rig.lose("steady", 21)
    rig.hear("steady", 1, 30, stamp=-500, pushed=False)
    rig.hear("steady", 1, 31)
    assert rig.rows("steady") == [(-500, 1), (20, None), (30, 1), (31, 1)]

    rig.hear("ahead", 1, 10, stamp=14)
    rig.lose("ahead", 11)
    rig.hear("ahead", 2, 60, stamp=66)
    rig.hear("ahead", 3, 70, stamp=-T0)
    assert rig.rows("ahead") == [(14, 1), (14.000001, None), (60, 2), (70, 3)]

    for at, (kind, value) in enumerate([("devshort", 1), ("devdouble", 2.5), ("devshort", 3)]):
        rig.track("retyped", f"scalar_{kind}_ro")
        rig.hear("retyped", value, at)
    assert rig.rows("retyped") == [(0, 1), (0.999999, None), (1, 2.5), (1.999999, None), (2, 3)]
    assert rig.rows("retyped", 1.5, 1.6) == [(1, 2.5)]
    assert archive.names(rig.url, "*typed") == {f"{FACILITY}lab/a/1/retyped": "scalar_devshort_ro"}


def test_a_batch_is_written_once_wherever_the_writing_is_cut_off(rig, monkeypatch):
    rig.hear("x", 0, 0)
    rig.write()
    for cut in range(1, 100):
        rig.hear("x", cut, cut)
        rig.lose(f"new{cut}", cut, f"error {cut}")
        statements = []

        def run(statement, *parameters, real=rig.db.run, statements=statements, cut=cut):
            rows = real(statement, *parameters)
            statements.append(statement)
            if len(statements) == cut:
                raise ArchiveError("the answer is lost")
            return rows

        monkeypatch.setattr(rig.db, "run", run)
        with pytest.raises(ArchiveError):
            rig.write()
        rig.db.close()
        rig.connect()
        assert rig.read(f"new{cut}").error.tolist() == [f"error {cut}"]
        assert rig.rows("x") == [(n, n) for n in range(cut + 1)]
        if statements[cut - 1] == "COMMIT":
            return
    pytest.fail("no cut fell after COMMIT")


def test_a_value_ends_where_its_archiver_stopped_listening(rig, tmp_path):
    rig.hear("x", 1, 0)
    rig.write(50)
    assert rig.read("x", until=40).known_until == T0 + 40
    assert rig.rows("x", 60, 70) == [(0, 1), (50, None)]

    rig.kill_and_restart()
    rig.hear("x", 1, 100, stamp=0, pushed=False)
    rig.switch("x", Mode.PAUSED, 110)
    rig.hear("x", 2, 115)
    rig.switch("x", Mode.STARTED, 120)
    rig.write(130)
    with Rig(rig.url, tmp_path / "the spool was lost") as other:
        other.hear("x", 2, 200, stamp=115, pushed=False)
        rows = other.rows("x")
    assert rows == [(0, 1), (50, None), (100, 1), (110, None), (120, 2), (130, None), (200, 2)]
    events = rig.db.run(
        "SELECT event FROM att_history JOIN att_history_event USING (att_history_event_id) "
        f"WHERE event <> 'add' ORDER BY {layout_of(rig.db).history_time}"
    )
    assert " ".join(event for (event,) in events) == "start crash start pause start crash start"


@pytest.mark.parametrize("ending", ["kill", "stop", "another spool"])
def test_each_attribute_is_known_only_as_far_as_it_was_heard(rig, tmp_path, ending):
    for name in ("prompt", "quiet", "lagging", "caught_up"):
        rig.hear(name, 1, 0)
    rig.heard = {"quiet": 56, "lagging": 9, "caught_up": 20}
    rig.write(60)
    rig.heard |= {"quiet": 296, "caught_up": 299}
    rig.hear("lagging", 2, 290, stamp=10)
    rig.heard["lagging"] = 11
    rig.write(300)
    known = {"prompt": 296, "quiet": 296, "lagging": 11, "caught_up": 296}
    assert {name: rig.read(name).known_until - T0 for name in known} == known
    assert rig.rows("lagging") == [(0, 1), (10, 2), (11, None)]

    if ending == "stop":
        rig.stop(301)
        known |= {"prompt": 301, "caught_up": 299}
    rig.kill_and_restart()
    with Rig(rig.url, tmp_path / "other") as other:
        after = other if ending == "another spool" else rig
        after.heard = {}
        for name, until in known.items():
            after.hear(name, 3, 400, pushed=False)
            assert after.rows(name)[-2:] == [(until, None), (400, 3)], name
        after.write(500)
        assert {after.read(name).known_until for name in known} == {T0 + 500}


def test_an_attribute_that_comes_back_in_a_backlog_is_not_taken_to_be_up_to_date(rig):
    rig.lose("x", 0)
    rig.write(100)
    rig.heard["x"] = 50
    rig.hear("x", 1, 100.5, stamp=50)
    assert rig.read("x").known_until == pytest.approx(T0 + 50, abs=1e-5)


def test_events_that_waited_behind_a_gap_are_not_dated_at_their_receipt(rig):
    rig.hear("x", 1, 0)
    rig.lose("x", 10)
    rig.hear("x", 2, 60, stamp=10, skew=-0.5)
    rig.hear("x", 3, 60, stamp=11)
    assert rig.rows("x") == [(0, 1), (10, None), (10.000001, 2), (11, 3)]


def test_a_stamp_is_kept_only_if_it_agrees_with_our_clock(rig):
    for at, skew in enumerate([-0.25, 0.0625, -8 * 10**8, -3, 3, 10**8]):
        rig.hear("x", at, 10 * at, skew=skew)
    assert rig.rows("x") == [(-0.25, 0), (10.0625, 1), (20, 2), (30, 3), (40, 4), (50, 5)]


def test_no_value_spans_a_step_of_our_own_clock(rig, monkeypatch):
    for name in ("quiet", "polled", "unheard"):
        rig.hear(name, 1, 0)
    rig.write(10)
    rig.heard = {"quiet": 10, "unheard": 10}
    real = time.time
    monkeypatch.setattr(time, "time", lambda: real() + 3600)
    rig.hear("polled", 1, 3611, pushed=False)
    rig.heard["quiet"] = 3615
    rig.write(3615)
    assert rig.rows("polled") == [(0, 1), (10, None), (3611, 1)]
    assert rig.rows("quiet") == [(0, 1), (10, None), (3615, 1)]
    assert rig.rows("unheard") == [(0, 1), (10, None)]

    monkeypatch.setattr(time, "time", real)
    assert not rig.store.is_clock_behind
    rig.hear("polled", 2, 20, pushed=False)
    assert rig.rows("polled", 15, 30) == [(10, None)]
    assert rig.read("polled", until=4000).received[-2] == T0 + 20
    assert rig.store.is_clock_behind


def test_attributes_that_are_confirmed_in_a_long_round_need_no_entries_of_their_own(rig):
    names = [f"x{number}" for number in range(400)]
    for name in ("stalled", *names):
        rig.hear(name, 1, 0)
    for now in range(100, 130, 2):
        rig.heard = {name: now - (now + number) % 20 for number, name in enumerate(names)}
        rig.heard["stalled"] = 70
        rig.write(now)
        assert rig.db.one("SELECT COUNT(*) FROM ska_heard") == (1,)
        known = [rig.read(name).known_until - T0 for name in ("stalled", "x0", "x399")]
        assert known == [70, now - 19, now - 19]


def test_a_missing_batch_leaves_a_gap(rig):
    rig.hear("x", 1, 0)
    rig.write(10)
    rig.hear("x", 2, 11)
    rig.recorder.flush(T0 + 11)
    rig.spool.remove(rig.spool.newest)
    rig.write(20)
    assert rig.rows("x") == [(0, 1), (10, None)]
    assert rig.store.lacks_values


def test_no_row_expires_sooner_than_its_time_to_live_after_receipt(rig):
    """Release 0.1 stored an instrument's stamps, however wrong its clock."""
    rig.hours = {"x": 1, "wide": 1}
    rig.track("wide", "array_devshort_ro")
    for number in range(100):
        rig.hear("x", number, 10 * number, stamp=number - 10**8)
    for number in range(3):
        rig.hear("wide", [number] * 6000, number)
    rig.write()
    for now, first in [(3599, 0), (3600 + 505, 50), (9000, 99)]:
        list(expire(rig.db, rig.spool.id, rig.ttl_of, T0 + now))
        assert rig.read("x").value.tolist() == list(range(first, 100))
    assert [each.tolist() for each in rig.read("wide").value] == [[2] * 6000]


def test_expiry_waits_a_day_before_it_believes_a_step_forward(monkeypatch):
    def at(steady, wall):
        monkeypatch.setattr(time, "monotonic", lambda: steady)
        monkeypatch.setattr(time, "time", lambda: wall)

    at(0, T0)
    clock = ExpiryClock()
    for steady, step, believed in [(600, 10**8, 0), (87_001, 10**8, 10**8), (87_002, -5, -5)]:
        at(steady, T0 + steady + step)
        assert clock.now() == T0 + steady + believed


def test_a_full_spool_leaves_a_gap_and_then_restates_steady_values(rig):
    rig.spool.limit = 1
    rig.hear("steady", 7, 0)
    for at in range(1, 5):
        rig.hear("x", at, at)
        rig.now = at + 0.5
        rig.recorder.flush(T0 + rig.now)
    assert (rig.recorder.lost, rig.recorder.problem) == (3, "the spool is full")
    rig.write(5)
    rig.write(6)
    assert rig.rows("x") == [(1, 1), (1.5, None), (6, 4)]
    assert rig.rows("steady") == [(0, 7), (1.5, None), (6, 7)]
    assert not rig.recorder.problem


def test_reduction_keeps_peaks_and_gaps_and_expiry_the_value_that_holds(rig):
    rig.hours = {"x": 1, "steady": 1}
    values = np.random.default_rng(1).normal(size=12_000)
    rig.hear("steady", 7, 0)
    rig.hear("kept", 1, 0)
    rig.hear("kept", 2, 1)
    for at, value in enumerate(values.tolist()):
        rig.hear("x", value, at)
        if at == 7000:
            rig.lose("x", at + 0.5)
    history = rig.read("x", points=120)
    assert history.reduced
    assert history.time[history.value.mask].tolist() == [T0 + 7000.5]
    parts = values.reshape(120, 100)
    assert history.minimum.compressed().tolist() == parts.min(axis=1).tolist()
    assert history.maximum.compressed().tolist() == parts.max(axis=1).tolist()
    assert history.value.compressed().tolist() == parts[:, -1].tolist()
    assert rig.rows("x", 10.5, 12, points=2) == [(n, values[n]) for n in (10, 11, 12)]

    assert len(list(expire(rig.db, rig.spool.id, rig.ttl_of, T0 + 3600 + 11_000.5))) > 4
    assert rig.rows("x") == [(n, values[n]) for n in range(11_000, 12_000)]
    assert (rig.rows("steady"), len(rig.rows("kept"))) == ([(0, 7)], 2)
    column = "ttl" if rig.url.startswith("postgresql") else "att_ttl"
    assert sorted(ttl or 0 for (ttl,) in rig.db.run(f"SELECT {column} FROM att_conf")) == [0, 1, 1]


def test_what_cannot_be_read_says_why(rig):
    rig.hear("temperature", 1, 0)
    rig.hear("twice", 1, 0)
    rig.hear("twice", 2, 0, facility="tango://there:10000/")
    rig.write()
    assert archive.read(rig.url, "TANGO://there:10000/lab/a/1/Twice").value[0] == 2
    with pytest.raises(ArchiveError, match="several facilities; choose from tango://here"):
        rig.read("twice")
    with pytest.raises(ArchiveError, match=r"not in the archive.*lab/a/1/temperature"):
        rig.read("temperatur")
    with pytest.raises(ValueError, match="is after the end"):
        rig.read("temperature", 5, 4)
    with pytest.raises(ValueError, match="is in the future"):
        archive.read(rig.url, "lab/a/1/temperature", "2999-01-01")
    with pytest.raises(ValueError, match="points must be"):
        rig.read("temperature", points=0)

    rig.db.run("INSERT INTO ska_format VALUES (3)")
    with pytest.raises(ArchiveError, match="its format is 3"):
        rig.read("temperature")
    first = rig.db
    with pytest.raises(ArchiveError, match="its format is 3"):
        rig.connect()
    first.close()

    for table in ("format", "spool", "attribute", "earlier_type", "heard", "facility"):
        rig.db.run(f"DROP TABLE ska_{table}")
    plain = archive.read(rig.url, "lab/a/1/temperature")
    assert (plain.value.tolist(), plain.known_until) == ([1], None)
    rig.db.run("DROP TABLE att_conf")
    with pytest.raises(ArchiveError, match="holds no HDB"):
        archive.names(rig.url)


def test_many_attributes_take_few_statements_to_start_and_to_restart(url, tmp_path, monkeypatch):
    names = [f"x{number}" for number in range(1000)]
    with Rig(url, tmp_path / "spool", fills=True, is_shard=True) as rig:
        statements, run = [], type(rig.db).run
        monkeypatch.setattr(type(rig.db), "run", lambda *a: statements.append(a[1]) or run(*a))
        for value in (1, 2):
            for name in names:
                rig.hear(name, value, 10 * value)
            statements.clear()
            rig.write(10 * value + 1)
            assert len([each for each in statements if " ska_gap " not in each]) < len(names) / 5
            rig.kill_and_restart()
        events = "SELECT COUNT(*) FROM att_history GROUP BY att_history_event_id ORDER BY 1"
        assert list(rig.db.run(events)) == [(1000,), (1000,), (2000,)]  # add, crash, start
        assert rig.db.one("SELECT COUNT(*) FROM att_parameter") == (1000,)
        assert [value for _, value in rig.rows("x999")][:3] == [1, None, 2]
