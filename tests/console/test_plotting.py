"""What goes into a plot, without a browser."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.console.pages.view import View
from ska_elements.console.pages.window import window_of
from ska_elements.console.plotting import figures, points
from ska_elements.console.plotting.export import lines_as_csv
from ska_elements.console.plotting.figures import Line
from ska_elements.console.plotting.past import Mark, archived_steps
from ska_elements.console.plotting.traces import Stream, Trend
from ska_elements.formula.parser import parse_tree
from ska_elements.formula.tree import thresholds
from ska_elements.model import Reading

NAN = float("nan")
NOW = 1.8e9


def steps(*pairs):
    return tuple(np.array(pairs, float).reshape(-1, 2).T)


def unconnected():
    feed = SimpleNamespace(info=None, is_behind=lambda moment: False, cancel=bool)
    subscriber = SimpleNamespace(watch=lambda *_: feed, soon=lambda job: None)
    return SimpleNamespace(subscriber=subscriber, changed=bool)


def test_a_reduced_line_keeps_its_spikes_and_its_gaps():
    x, y = np.arange(10.0**6), np.zeros(10**6)
    y[[123_457, 123_458, 700_001]] = 9, -4, NAN
    x, y = points.reduce(x, y, 500)
    assert len(x) <= 2000
    assert (x[y == 9], x[y == -4], x[np.isnan(y)]) == (123_457, 123_458, 700_001)


def test_a_step_lasts_until_a_gap_and_a_brief_one_between_gaps_is_seen():
    line = Line("a", steps((-50, 0), (2, 1), (4, NAN), (5, 9), (5.001, NAN), (6, 1), (20, 1)), "K")
    figure = figures.trends([line], 0, 10, [], overlaid=False)
    drawn, dots, cursor = figure["data"]
    assert drawn["y"] == [0, 1, 1, None, 9, 9, None, 1, 1]
    assert [float(each[17:]) for each in drawn["x"]] == [0, 2, 4, 4, 5, 5.001, 5.001, 6, 10]
    assert dots["y"] == [9]
    assert figure["layout"]["shapes"][0]["path"].count("Z") == 2
    # Just before a step, the value is still the old one, though the new one is nearer.
    at = {seconds: cursor["text"][int(seconds * 60)] for seconds in (1.9, 4.5, 5, 9)}
    assert at == {1.9: "0 K", 4.5: "no value", 5: "9 K, with a gap", 9: "1 K"}


@pytest.mark.parametrize(
    ("formula", "found"),
    [
        ("A/b/c/X > 25 and a/b/c/State == ON", [(">", 25)]),
        ("-3 <= a/b/c/x < 0", [(">=", -3), ("<", 0)]),
        ("not any(max(a/b/c/x) > 1e-6)", [(">", 1e-6)]),
        ("2 * a/b/c/x > 5 or rate(a/b/c/x, 10) > 1 or a/b/c/x > a/b/c/y or a/b/c/x == 'a'", []),
    ],
)
def test_a_threshold_is_a_level_of_the_attribute_itself(formula, found):
    assert list(thresholds(parse_tree(formula))) == [("a/b/c/x", *each) for each in found]


def test_a_long_tag_does_not_cover_the_alarm_that_matters_most():
    marks = [Mark(81, "Low", "low"), Mark(80, "Long" * 10, "high"), Mark(60, "Ours", "high")]
    figure = figures.trends([Line("a", steps((0, 0)))], 0, 100, marks, overlaid=True)
    texts = [each["text"] for each in figure["layout"]["annotations"]]
    assert texts == ["▼", "◆", "◆ Ours"]


def test_an_axis_of_states_labels_each_that_occurs():
    line = Line("a", steps((0, 0), (1, 11), (2, 7), (3, 99)), labels=tuple("ABCDEFGHIJKLMN"))
    figure = figures.trends([line], 0, 3, [], overlaid=False)
    assert figure["layout"]["yaxis"]["ticktext"] == ["A", "H", "L", "99"]
    assert figure["data"][0]["y"] == [0, 2, 1, 3]


@given(st.lists(st.floats(), max_size=5), st.booleans(), st.floats(-9, 9))
def test_any_numbers_make_a_figure_that_a_browser_can_read(values, overlaid, left):
    line = np.arange(len(values), dtype=float), np.array(values, float)
    lines = [Line("a", line), Line("b", line, labels=("x",))]
    made = [figures.trends(lines, left, left + 3, [], overlaid), figures.stream("a", "", line, 5)]
    if values:
        made += [figures.array(line[1], ""), figures.array(line[1].reshape(1, -1), "")]
    json.dumps(made, allow_nan=False)


def test_a_large_image_keeps_a_hot_pixel():
    image = np.zeros((1024, 512))
    image[1, 1], image[0, 0] = 7, NAN
    cells = np.array(figures.array(image, "")["data"][0]["z"])
    assert (cells[0, 0], cells.sum(), max(cells.shape) <= 200) == (7, 7, True)


def test_history_touches_the_extremes_and_ends_where_the_archive_does():
    history = {"time": [1, 2], "minimum": [0, None], "maximum": [9, None], "value": [5, None]}
    x, y = archived_steps({**history, "known_until": 3})
    np.testing.assert_equal((x, y), ([1, 1, 1, 2, 3], [0, 9, 5, NAN, NAN]))


def test_live_values_follow_the_archives_unless_they_were_thinned_out():
    archived, live = steps((0, 1), (5, 2), (8, NAN)), steps((4, 7), (9, 7))
    np.testing.assert_equal(points.joined(archived, live, 0), ([0, 4, 9], [1, 7, 7]))
    np.testing.assert_equal(points.joined(archived, live, 99), ([0, 5, 8, 9], [1, 2, 7, 7]))


def test_csv_has_labels_gaps_and_no_formula():
    lines = [Line("a", steps((1, 0.1), (3, NAN)), "=K"), Line("b", steps((2, 0)), labels=("@x",))]
    assert lines_as_csv(lines).splitlines()[1:] == [
        "1970-01-01T00:00:01.000000Z,a,0.1,'=K",
        "1970-01-01T00:00:02.000000Z,b,'@x,",
        "1970-01-01T00:00:03.000000Z,a,,'=K",
    ]


@pytest.mark.parametrize(
    ("address", "left", "right", "mistake"),
    [
        ("span=7 d", -7 * 86400, 0, ""),
        ("since=2h ago&until=1h ago", -7200, -3600, ""),
        (f"at={NOW - 1000}", -1600, -700, ""),
        (f"at={NOW - 10}", -610, 30, ""),
        ("since=1h ago&until=2h ago", -600, 0, "not before"),
        ("since=yesterd", -600, 0, "not a time"),
    ],
)
def test_an_address_names_a_window(address, left, right, mistake):
    window = window_of(View.parse(address), NOW)
    assert (window.left - NOW, window.right - NOW) == (left, right)
    assert mistake in window.mistake and bool(mistake) == bool(window.mistake)


@pytest.fixture
def trend(monkeypatch):
    """One with a clock of ours. `at` moves that on, with a tick each second unless it hangs."""
    now = 0
    clock = SimpleNamespace(time=lambda: now, monotonic=lambda: now)
    monkeypatch.setattr("ska_elements.console.plotting.traces.time", clock)
    made = Trend(unconnected(), "a/b/c/d")

    def at(moment, reading=None, hung=False):
        nonlocal now
        while not hung and now + 1 <= moment:
            now += 1
            made.tick()
        now = moment
        return made.take(reading) if reading else made.points()

    made.at = at
    yield made
    made.close()


def test_a_trend_is_bounded_and_keeps_the_time_for_which_its_source_was_lost(trend):
    for number in range(25_000):
        trend.at(number / 100, Reading(99 if number == 7 else 1, number / 100))
    trend.at(541, Reading.invalid("lost", 540))
    trend.at(600, Reading(2, 250))
    x, y = trend.at(610)
    assert len(x) < 20_002 and np.nanmax(y) == 99
    np.testing.assert_equal((x[-3:], y[-3:]), ([540, 600, 610], [NAN, 2, 2]))


def test_a_trend_has_a_gap_until_a_console_that_hung_has_caught_up(trend):
    trend.at(1, Reading(1, 1))
    trend.at(10)
    trend.feed.is_behind = lambda moment: True
    trend.at(70, Reading(2, 20), hung=True)
    np.testing.assert_equal(trend.at(75), ([1, 10, 75], [1, NAN, NAN]))
    trend.at(75, Reading(3, 30))
    trend.feed.is_behind = lambda moment: False
    np.testing.assert_equal(trend.at(80), ([1, 10, 76, 80], [1, NAN, 3, 3]))


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_a_source_whose_clock_is_wrong_is_not_drawn_as_steady(trend, skew):
    for now in (5000, 5001, 5002):
        trend.at(now, Reading(now, now + skew))
    assert trend.at(5003)[0].tolist() == [5000, 5001, 5002, 5003]


def test_a_stream_joins_its_chunks_but_not_over_a_gap_and_outlasts_its_source():
    stream = Stream(unconnected(), "a/b/c/d", rate=10)
    for stamp in (80, 100, 100, 100.5, 102):
        stream.take(Reading(np.ones(5), stamp))
    stream.take(Reading.invalid("lost"))
    x, y = stream.points()
    assert (len(x), np.flatnonzero(np.isnan(y)), x[-1]) == (16, [10], 102.4)
