"""Shards, and the filling of gaps from an element's archive."""

import itertools
import json
import logging
import math
import random
import time
from collections import Counter
from types import SimpleNamespace

import pytest

from ska_elements.archive import catalogue, excerpt, handover
from ska_elements.archive.backfill import Backfill, ElementArchive, UnreachableError
from ska_elements.archive.database import ArchiveError
from ska_elements.archive.recorder import Mode
from ska_elements.archive.schema import KINDS
from ska_elements.archive.selection import Pattern, Selection
from ska_elements.archive.shard import Shard
from ska_elements.archive.shares import Shares
from ska_elements.model import Quality
from ska_elements.model.sample import NO_VALUE, Sample
from tests.archive.rig import FACILITY, T0, Rig
from tests.archive.test_store import extremes

DISHES = [f"tango://dish{number}:10000/" for number in range(197)]
HOME = "tango://centre:1/"


def shares(count, elements=DISHES):
    include = [Pattern.parse("*")]
    return [
        set(Selection(include, [], HOME, elements, Shard(number, count)).include)
        for number in range(1, count + 1)
    ]


def test_shards_share_every_facility_once_and_one_more_moves_only_its_own():
    for count in range(1, 12):
        now, more = shares(count), shares(count + 1, DISHES[::-1] * 2)
        assert Counter(each for share in now for each in share) == Counter([HOME, *DISHES])
        assert all(after <= before for before, after in zip(now, more, strict=False))
        assert max(map(len, now)) < 1.6 * 198 / count


@pytest.mark.parametrize("text", ["0/8", "9/8", "2", "2/0", "-1/8", "1/2000", "1.5/2", "2/8/1", ""])
def test_a_bad_shard_is_refused(text):
    assert Shard.parse(" 2 / 8") == Shard.parse("02 of 8") == Shard(2, 8)
    with pytest.raises(ValueError, match=r"NUMBER/COUNT|from 1 to"):
        Shard.parse(text)


def test_an_element_of_which_nothing_is_included_is_reported():
    include = [Pattern.parse("ska/*"), Pattern.parse("*/elt/master/*")]
    selection = Selection(include, [], HOME, DISHES[:1])
    assert selection.problems(DISHES[0], ["dish/elt/master"]) == []
    assert "no Include matches" in selection.problems(DISHES[0], ["dish/rx/1"])[0]


@pytest.fixture
def shards(url, tmp_path):
    with Rig(url, tmp_path / "a", is_shard=True) as a, Rig(url, tmp_path / "b", is_shard=True) as b:
        yield a, b


def hear(rigs, name, value, at, **options):
    for rig in rigs:
        rig.hear(name, value, at, **options)


@pytest.mark.parametrize("ending", ["stop", "silence"])
def test_two_shards_that_overlap_store_nothing_twice(shards, ending, monkeypatch):
    monkeypatch.setattr(handover, "_TAKEOVER_PERIOD", 0)
    old, new = shards
    hear(shards, "steady", 7, 0)
    for at in range(4):
        hear(shards, "x", at, 10 * at)
        for rig in shards:
            rig.write(10 * at + 5)
    assert len(new.withheld) == 2
    assert not old.withheld
    if ending == "stop":
        old.stop(35)
    for at in range(4, 7):
        hear(shards, "x", at, 10 * at)
        with monkeypatch.context() as patch:
            patch.setattr(handover, "LEASE", 0 if ending == "silence" else handover.LEASE)
            new.write(10 * at + 5)
        old.write(10 * at + 5)
    assert not new.withheld
    rows = [(10 * at, at) for at in range(7)]
    assert new.rows("x") == [*rows[:4], (35, None), *rows[4:]]
    assert new.rows("steady") == [(0, 7), (35, None), (35.000001, 7)]


def test_a_steady_value_that_another_shard_took_and_gave_up_is_stored_again(shards, monkeypatch):
    monkeypatch.setattr(handover, "_TAKEOVER_PERIOD", 0)
    old, new = shards
    shares = Shares(old.spool.id, HOME, [FACILITY], [])
    hear(shards, "steady", 7, 0)
    old.hear("own", 1, 0)
    old.write(5)
    assert not shares.taken(old.db, old.withheld)
    with monkeypatch.context() as patch:  # As when it is the first to write after an outage.
        patch.setattr(handover, "LEASE", 0)
        new.write(10)
    new.stop(20)
    for at in (30, 40):
        old.write(at)
        old.recorder.restate_taken(shares.taken(old.db, old.withheld), old.spool.newest)
    assert old.rows("steady")[-2:] == [(20, None), (30, 7)]
    assert old.rows("own") == [(0, 1)]


def test_a_facility_that_no_running_shard_takes_is_reported(rig):
    def problems(at, *texts):
        running = []
        for text in texts:
            chosen = Selection([Pattern.parse("*")], [], HOME, DISHES, Shard.parse(text))
            running.append(Shares(text, HOME, chosen.include, chosen.others))
        for each in running * 2:
            each.compare(rig.db, (T0 + at) * 10**6)
        return [each.problem for each in running]

    assert problems(0, "1/2", "2/2") == ["", ""]
    assert problems(10, "1/3", "2/2") == ["", ""]
    first, second = problems(100, "1/3", "2/2")
    assert first == second
    assert f"no shard archives {min(shares(2)[0] - shares(3)[0])}, " in first
    assert problems(200, "1/3", "2/3", "3/3") == ["", "", ""]
    assert all(HOME in each for each in problems(300, "2/3", "3/3"))


def test_a_former_shards_backlog_is_not_stored_again(shards):
    old, new = shards
    for at in range(5):
        hear(shards, "x", at, 10 * at)
        old.recorder.flush(T0 + 10 * at)
    new.stop(45)
    old.write(41)
    assert new.rows("x") == [*((10 * at, at) for at in range(5)), (45, None)]


class Pair:
    """A dish's archive in SQLite, and a central one that follows the same attributes."""

    def __init__(self, dish, centre):
        self.dish, self.centre, self.both = dish, centre, (dish, centre)
        self.ahead, self.is_cut, self.waited, self.given = 0, False, 0, 0
        self.restart()

    def restart(self, rate=2000):
        log = logging.getLogger("backfill")
        self.archives = archives = [ElementArchive(self.get_events)]
        self.backfill = Backfill(self.centre.spool.id, [FACILITY], lambda _: archives, rate, log)

    def get_events(self, text):
        if self.is_cut:
            raise UnreachableError("it cannot be reached")
        asked = json.loads(text)
        answers = excerpt.answer(self.dish.db, FACILITY, asked["questions"], asked["size"])
        self.given += sum(len(each.events) for each in answers if each)
        now = time.time_ns() // 1000 + self.ahead * 10**6
        return json.dumps({"now": now, "answers": answers})

    def wait(self, seconds):
        self.waited += seconds

    def fill(self, at):
        self.dish.write(at + self.ahead)
        self.centre.write(at)
        for progress in self.backfill._progress.values():
            progress.due = 0
        self.backfill.survey(self.centre.db, self.wait)
        while self.backfill.turn(self.centre.db, self.wait):
            pass

    def assert_equal(self, *names):
        def stored(rig, name):
            listing = catalogue.look_up(rig.db, f"lab/a/1/{name}")
            return [(e.time, e.content, e.error) for e in excerpt.events(rig.db, listing, 0, 2**53)]

        for name in names:
            assert stored(self.centre, name) == stored(self.dish, name), name
        assert not self.centre.db.run("SELECT * FROM ska_gap")


@pytest.fixture
def pair(url, tmp_path):
    with (
        Rig(str(tmp_path / "dish.sqlite"), tmp_path / "dish") as dish,
        Rig(url, tmp_path / "centre", fills=True) as centre,
    ):
        yield Pair(dish, centre)


@pytest.fixture
def lite_pair(tmp_path):
    """For many cases of merging, which is the same for every database."""
    with (
        Rig(str(tmp_path / "dish.sqlite"), tmp_path / "dish") as dish,
        Rig(str(tmp_path / "centre.sqlite"), tmp_path / "centre", fills=True) as centre,
    ):
        yield Pair(dish, centre)


def test_every_type_is_filled_and_the_gap_closes(pair):
    dish, centre = pair.both
    kinds = [kind for kind in KINDS.values() if not (kind.array and kind.type == "devencoded")]
    values = {}
    for kind in kinds:
        low, high = extremes(kind)
        values[kind.name] = [[low], [low, high], [], [high]] if kind.array else [low, high] * 2
    values["odd"], values["steady"] = [1.0, math.nan, -math.inf, 2.0], [7.0]
    values["image"] = [[[1.0]], [[1.0, 2.0], [3.0, math.nan]], [[1.0], [2.0]]]
    for name, (first, *missed) in values.items():
        kind = {"odd": None, "steady": None, "image": "array_devfloat_ro"}.get(name, name)
        for rig in pair.both:
            rig.track(name, kind)
        hear(pair.both, name, first, 0, set_point=first)
        centre.lose(name, 5)
        for number, value in enumerate(missed, 1):
            dish.hear(name, value, 10 * number, set_point=first)
        centre.hear(name, values[name][-1], 50, pushed=False, set_point=first)
    pair.fill(100)
    pair.assert_equal(*values)
    assert pair.backfill.filled == sum(len(each) - 1 for each in values.values())
    given = pair.given
    pair.restart()
    pair.fill(200)
    assert (pair.given, pair.backfill.waiting) == (given, 0)


def test_events_lost_beside_a_gap_and_changes_of_type_and_quality_are_filled(pair):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    dish.hear("x", 1, 9.5)  # on its way at the cut
    centre.lose("x", 10)
    centre.lose("x", 15, "another error")
    dish.track("x", "scalar_devshort_ro")
    dish.hear("x", 2, 20)
    dish.track("x", "scalar_devdouble_ro")
    dish.hear("x", 0, 25)
    centre.hear("x", 0, 30, pushed=False)
    dish.hear("x", 1, 30.1)  # sent while the subscription connects
    dish.hear("x", 0, 30.2)
    hear(pair.both, "x", 1, 30.3)

    for rig in pair.both:
        invalid = Sample(None, T0, Quality.INVALID, NO_VALUE, None, T0, True, happened=T0)
        rig.recorder.take(rig.track("invalid"), invalid)
    centre.write(40)
    centre.kill_and_restart()
    dish.hear("invalid", 5, 50)
    centre.hear("invalid", 5, 60, pushed=False)
    centre.hear("x", 1, 60, pushed=False)
    pair.fill(100)
    pair.assert_equal("x", "invalid")


def test_events_that_a_read_overtook_are_put_in_order(pair):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 5)
    for value in range(1, 6):
        dish.hear("x", value, 10 + value / 10)
    centre.hear("x", 1, 10.15, pushed=False)
    centre.hear("x", 4, 10.45, pushed=False)
    for value in range(2, 6):
        centre.hear("x", value, 10.6, stamp=10 + value / 10)
    assert centre.read("x").value.tolist() == [0, None, 1, 4, 2, 3, 4, 5]
    pair.fill(100)
    pair.assert_equal("x")


@pytest.mark.parametrize("read", [1, 2, 3])
def test_values_with_one_stamp_are_all_filled_whichever_of_them_ended_the_gap(pair, read):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 5)
    for value in (1, 2, 3):
        dish.hear("x", value, 10)
        if value >= read:
            centre.hear("x", value, 10, pushed=value > read)
    pair.fill(100)
    assert centre.read("x").value.tolist() == [0, 1, 2, 3]
    pair.assert_equal("x")


def reconnections():
    """Four events, some with one stamp; the first that is received; and which was read before."""
    for values in (1, 2, 3, 4), (1, 2, 1, 2), (1, 2, 3, 1):
        for steps in itertools.product((0, 0.1), repeat=3):
            events = list(zip(values, itertools.accumulate(steps, initial=10), strict=True))
            for first, read in itertools.product(range(5), range(4)):
                yield events, first, read


@pytest.mark.parametrize("page", [1, 2, 3, 2000])
def test_the_histories_are_equal_however_a_reconnection_and_a_page_cut_the_events(lite_pair, page):
    cases = {f"x{number}": case for number, case in enumerate(reconnections())}
    dish, centre = lite_pair.both
    for name, (events, first, read) in cases.items():
        hear(lite_pair.both, name, 0, 0)
        centre.lose(name, 5)
        for value, at in events:
            dish.hear(name, value, at)
        centre.hear(name, *events[read], pushed=False)
        for value, at in events[first:]:
            if at >= events[read][1]:  # The subscriber drops those that it knows to be older.
                centre.hear(name, value, at)
    lite_pair.restart(rate=page)
    for _ in range(8):
        lite_pair.fill(100)
    lite_pair.assert_equal(*cases)


def flapping(seed):
    """Changes among a few values, and up to five gaps, some of them only a moment apart."""
    chance, events, gaps = random.Random(seed), [(0, 0)], []

    def after(at):
        return round(at + chance.choice([0.1, 0.3, 1, 3]) * chance.uniform(0.5, 1.5), 3)

    while events[-1][0] < 10:
        events.append((after(events[-1][0]), (events[-1][1] + chance.randint(1, 2)) % 3))
    for _ in range(chance.randint(2, 5)):
        start = after(gaps[-1][1] if gaps else 2)
        gaps.append((start + 0.0003, after(start) + 0.0006))
    return events, gaps


@pytest.mark.parametrize("page", [3, 2000])
def test_the_histories_are_equal_however_closely_gaps_follow_each_other(lite_pair, page):
    dish, centre = lite_pair.both
    names = [f"x{seed}" for seed in range(300)]
    for seed, name in enumerate(names):
        events, gaps = flapping(seed)
        for at, value in sorted([*events, *((edge, None) for gap in gaps for edge in gap)]):
            if value is not None:
                dish.hear(name, held := value, at)
                if not any(start < at < end for start, end in gaps):
                    centre.hear(name, value, at)
            elif at in dict(gaps):
                centre.lose(name, at)
            else:
                centre.hear(name, held, at, pushed=False)
    lite_pair.restart(rate=page)
    for _ in range(8):
        lite_pair.fill(100)
    lite_pair.assert_equal(*names)


def test_a_later_row_with_the_same_value_does_not_stand_for_a_missed_event(pair):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 5)
    hear(pair.both, "x", 1, 10)
    dish.hear("x", 2, 11.5)
    hear(pair.both, "x", 3, 12)
    hear(pair.both, "x", 2, 13.2)
    pair.fill(100)
    pair.assert_equal("x")


@pytest.mark.parametrize("step", [1, 0])
def test_a_value_that_only_we_heard_keeps_the_row_that_ended_it(pair, step):
    centre = pair.centre
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 5)
    hear(pair.both, "x", 1, 10)
    pair.dish.hear("x", 2, 10)
    centre.hear("x", 7, 10 + step)
    centre.hear("x", 2, 10 + 2 * step)
    pair.fill(100)
    assert centre.read("x").value.tolist()[-2:] == [7, 2]


def test_a_value_stays_if_the_place_that_the_element_has_for_it_is_taken(pair):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 5)
    for value in (1, 2):
        dish.hear("x", value, 10)
        centre.hear("x", value + 1, 10)
    pair.fill(100)
    assert centre.read("x").value.tolist()[-2:] == [2, 3]


def test_events_dated_too_early_just_before_a_gap_are_not_followed_by_an_older_value(pair):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    for value, at in (1, 9), (3, 10), (0, 10.1):
        dish.hear("x", value, at)
        centre.hear("x", value, at - 0.2)
    centre.lose("x", 9.95)
    centre.hear("x", 0, 30, pushed=False)
    pair.fill(100)
    assert centre.rows("x") == [(0, 0), (8.8, 1), (10, 3), (10.1, 0)]


def test_what_the_element_did_not_know_stays_a_gap_and_so_does_a_pause(pair):
    dish, centre = pair.both
    for name in ("x", "blind", "paused"):
        hear(pair.both, name, 0, 0)
    centre.hear("unknown", 0, 0)
    dish.lose("blind", 5)
    centre.switch("paused", Mode.PAUSED, 10)
    for name in ("x", "blind", "unknown"):
        centre.lose(name, 10)
    for name in ("x", "paused"):
        dish.hear(name, 1, 20)
    dish.lose("x", 30)
    dish.hear("x", 2, 40)
    dish.hear("blind", 2, 40)
    dish.lose("blind", 45)
    centre.switch("paused", Mode.STARTED, 50)
    for name in ("x", "blind", "unknown"):
        centre.hear(name, 2, 50, pushed=False)
    pair.fill(100)
    pair.assert_equal("x")
    assert centre.rows("blind") == [(0, 0), (10, None), (40, 2), (45, None), (50, 2)]
    assert centre.rows("unknown") == [(0, 0), (10, None), (50, 2)]
    assert centre.rows("paused") == [(0, 0), (10, None), (50, 0)]


def test_the_rows_before_a_device_died_during_a_gap_are_filled_while_it_is_away(pair):
    dish, centre = pair.both
    for name in ("x", "heard_there"):
        hear(pair.both, name, 0, 0)
        centre.lose(name, 10)
    for value in range(1, 5):
        dish.hear("x", value, 20 + value)
    pair.restart(rate=2)
    pair.fill(100)  # The dish still hears it, so more may come.
    dish.lose("x", 110)
    pair.fill(200)
    assert centre.rows("x") == [(0, 0), (21, 1), (22, 2), (23, 3), (24, 4), (110, None)]
    given = pair.given
    pair.fill(300)
    assert (pair.given, centre.rows("heard_there")) == (given, [(0, 0), (10, None)])
    dish.hear("x", 5, 310, pushed=False)
    centre.hear("heard_there", 0, 320, pushed=False)
    centre.hear("x", 5, 320, pushed=False)
    pair.fill(400)
    pair.assert_equal("x", "heard_there")


@pytest.mark.parametrize("comes_back", [False, True])
def test_the_rows_before_an_attribute_was_removed_during_a_gap_are_filled(pair, comes_back):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 10)
    dish.hear("x", 1, 20)
    at = T0 + 30
    gone = Sample(None, at, Quality.INVALID, NO_VALUE, None, at, True, happened=at)
    dish.recorder.take(dish.track("x"), gone)
    dish.recorder.remove(dish.track("x").name, "the attribute was removed")
    pair.fill(100)
    assert centre.rows("x") == [(0, 0), (20, 1), (30, None)]
    if comes_back:
        dish.hear("x", 2, 110)
        centre.hear("x", 2, 120, pushed=False)
        pair.fill(200)
        pair.assert_equal("x")


def test_an_attribute_that_is_first_heard_late_is_filled_from_when_it_was_wanted(pair, monkeypatch):
    dish, centre = pair.both
    clock = SimpleNamespace(time=lambda: T0 + centre.now, monotonic=lambda: centre.now)
    monkeypatch.setattr("ska_elements.archive.recorder.time", clock)
    for rig in pair.both:
        rig.kill_and_restart()
    pair.restart(rate=2)
    pair.backfill.wanted_since = pair.backfill._started = (T0 + 100) * 10**6
    for value, at in enumerate((0, 50, 200, 300, 400)):
        dish.hear("late", value, at)
    dish.hear("prompt", 1, 0)
    dish.hear("new", 1, 300)
    for name, value, centre.now in ("prompt", 1, 110), ("late", 4, 500), ("new", 1, 500):
        centre.hear(name, value, centre.now, pushed=False)
    for at in (510, 600, 700):
        pair.fill(at)
    assert centre.rows("late") == [(100, 1), (200, 2), (300, 3), (400, 4)]
    assert centre.rows("prompt") == [(110, 1)]
    pair.assert_equal("new")


def test_a_pause_during_a_gap_stays_a_gap_and_the_time_before_it_is_filled(pair):
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 10)
    centre.heard["x"] = 10
    centre.write(30)
    centre.switch("x", Mode.PAUSED, 30)
    for value, at in (1, 20), (2, 40):
        dish.hear("x", value, at)
    del centre.heard["x"]
    centre.hear("x", 2, 45, pushed=False)
    centre.switch("x", Mode.STARTED, 50)
    pair.fill(100)
    assert centre.rows("x") == [(0, 0), (20, 1), (30, None), (50, 2)]


def test_what_we_heard_while_the_element_was_blind_stands_for_none_of_its_events(pair):
    dish, centre = pair.both
    for name in ("late", "early"):
        hear(pair.both, name, 0, 0)
    centre.lose("late", 10)
    dish.hear("late", 1, 20)
    dish.lose("late", 20.5)
    centre.hear("late", 1, 21, pushed=False)
    dish.lose("early", 10)
    centre.hear("early", 1, 20)
    centre.lose("early", 20.5)
    dish.hear("early", 1, 21, pushed=False)
    centre.hear("early", 1, 50, pushed=False)
    pair.fill(100)
    assert centre.rows("late") == [(0, 0), (20, 1), (20.5, None), (21, 1)]
    assert centre.rows("early") == [(0, 0), (20, 1), (20.5, None), (21, 1)]


def test_a_gap_waits_for_the_archiver_that_is_away_if_the_other_has_nothing(
    pair, tmp_path, monkeypatch
):
    monkeypatch.setattr("ska_elements.archive.backfill.GIVEN_UP_AFTER", T0)
    dish, centre = pair.both
    with Rig(str(tmp_path / "former.sqlite"), tmp_path / "former") as former:
        hear((*pair.both, former), "x", 0, 0)
        former.stop(1)
        former.write(100)
        centre.lose("x", 10)
        dish.hear("x", 1, 20)
        centre.hear("x", 1, 30, pushed=False)
        pair.archives.append(ElementArchive(Pair(former, centre).get_events))
        for pair.is_cut in (True, False):
            pair.fill(100)
    pair.assert_equal("x")


def test_a_gap_waits_for_the_element_and_is_filled_once_at_the_rate(pair, monkeypatch):
    monkeypatch.setattr("ska_elements.archive.backfill.GIVEN_UP_AFTER", T0)
    dish, centre = pair.both
    hear(pair.both, "x", 0, 0)
    centre.lose("x", 0.5)
    for at in range(1, 301):
        dish.hear("x", at, at)
    centre.hear("x", 300, 300.5, pushed=False)
    pair.restart(rate=50)
    pair.is_cut = True
    pair.fill(400)
    assert "cannot be reached" in pair.backfill.problems[FACILITY]
    pair.is_cut = False
    dish.db.run("INSERT INTO ska_heard VALUES (1, ?)", (T0 + 300) * 10**6)
    pair.fill(400)
    assert (pair.backfill.waiting, pair.backfill.filled) == (1, 0)
    dish.db.run("DELETE FROM ska_heard")

    def run(statement, *parameters, real=centre.db.run):
        rows = real(statement, *parameters)
        if statement == "COMMIT":
            raise ArchiveError("the answer is lost")
        return rows

    pair.restart(rate=50)
    with monkeypatch.context() as patch, pytest.raises(ArchiveError):
        patch.setattr(centre.db, "run", run)
        pair.backfill.turn(centre.db, pair.wait)
    half_done = [*((at, at) for at in range(50)), (49.000051, None), (300.5, 300)]
    assert centre.rows("x") == half_done
    pair.restart(rate=50)
    pair.waited = 0
    pair.fill(400)
    pair.assert_equal("x")
    assert pair.backfill.filled == 251
    assert 250 / 50 <= pair.waited < 2 * 250 / 50


@pytest.mark.parametrize("page", [1, 2, 3, 2000])
def test_an_element_with_a_wrong_clock_fills_in_our_time_and_doubles_nothing(pair, page):
    dish, centre = pair.both
    pair.restart(rate=page)
    pair.ahead = 3600
    for at in range(20):
        dish.hear("x", at, 3600 + at)
        if at == 5:
            centre.lose("x", 4.5)
        if not 5 <= at < 15:
            centre.hear("x", at, at + 0.01)
    for _ in range(20):
        pair.fill(100)
    assert not centre.db.run("SELECT * FROM ska_gap")
    times, values = zip(*centre.rows("x"), strict=True)
    assert values == tuple(range(20))
    assert times == pytest.approx(range(20), abs=0.4)


def leave_gaps(pair, names):
    for name in names:
        hear(pair.both, name, 1, 0)
        pair.centre.lose(name, 5)
        pair.dish.hear(name, 2, 10)
        pair.centre.hear(name, 2, 50, pushed=False)


def test_many_gaps_share_their_statements(pair, monkeypatch):
    names = [f"x{number}" for number in range(200)]
    leave_gaps(pair, names)
    for name in names:
        pair.centre.lose(name, 60)
    statements = Counter()
    for rig in pair.both:
        rig.write(61)

        def counted(*arguments, rig=rig, run=rig.db.run):
            statements[rig] += 1
            return run(*arguments)

        monkeypatch.setattr(rig.db, "run", counted)
    for name in names:
        pair.centre.hear(name, 2, 70, pushed=False)
        pair.centre.lose(name, 75)
        pair.centre.hear(name, 2, 80, pushed=False)
    pair.centre.write(90)
    assert statements[pair.centre] < 20
    assert pair.centre.db.one("SELECT COUNT(gap_end), COUNT(*) FROM ska_gap") == (600, 600)
    pair.fill(100)
    assert max(statements.values()) < 5 * 600
    pair.assert_equal(*names)


def test_a_page_that_cannot_be_stored_costs_only_its_own_gap(pair, caplog):
    leave_gaps(pair, "abc")

    def spoilt(text):
        found = json.loads(pair.get_events(text))
        for events, _ in found["answers"][1:2]:
            events[-1][2] = "no_such_type"
        return json.dumps(found)

    pair.archives[:] = [ElementArchive(spoilt)]
    pair.fill(100)
    pair.assert_equal("a", "c")
    assert pair.backfill.filled == 2
    assert pair.centre.rows("b") == [(0, 1), (5, None), (50, 2)]
    assert "lab/a/1/b cannot be filled" in caplog.text
