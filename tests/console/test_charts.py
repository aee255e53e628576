import base64
import io
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

from ska_elements.console import charts
from ska_elements.console.pages.plot import archived_points
from ska_elements.console.traces import Stream, Trend
from ska_elements.model import Reading

NAN = float("nan")
UNCONNECTED = SimpleNamespace(subscriber=SimpleNamespace(watch=lambda *_: None), changed=bool)


def test_a_reduced_line_keeps_its_spikes_and_its_gaps():
    x, y = np.arange(10.0**6), np.zeros(10**6)
    y[[123_457, 123_458, 700_001]] = 9, -4, NAN
    x, y = charts.reduce(x, y, 500)
    assert len(x) <= 2000
    assert (x[y == 9], x[y == -4], x[np.isnan(y)]) == (123_457, 123_458, 700_001)


def test_a_step_lasts_until_the_next_and_a_gap_is_not_drawn():
    line = np.array([-50.0, 2, 4, 6, 10]), np.array([0, 1, NAN, 1, 1])
    path = charts.chart({"a": line}, 0, 10, [], steps=True).paths["a"]
    assert path == "M0.0 931h0H200.0V69H400.0M600.0 69h0H1000.0V69"


@given(st.lists(st.floats(), min_size=1, max_size=5))
def test_any_numbers_fit_the_chart(values):
    line = np.arange(len(values), dtype=float), np.array(values)
    if chart := charts.chart({"a": line}, 0, 5, []):
        assert "nan" not in chart.paths["a"] and "-" not in chart.paths["a"]
        labels = [label for _, label in chart.up]
        assert len(set(labels)) == len(labels)
    else:
        assert not any(abs(value) < 1e300 for value in values)


def test_a_picture_keeps_a_hot_pixel_and_has_row_0_at_the_bottom():
    image = np.zeros((1024, 512))
    image[1, 1], image[500, 500] = 7, NAN
    address, low, high = charts.picture(image)
    grey = imread(io.BytesIO(base64.b64decode(address.partition(",")[2])))
    assert (low, high, grey.shape, grey[-1, 0], grey.sum()) == (0, 7, (256, 256), 1, 1)


def test_history_touches_the_extremes_and_ends_where_the_archive_does():
    history = {"time": [1, 2], "minimum": [0, None], "maximum": [9, None], "value": [5, None]}
    x, y = archived_points({**history, "known_until": 3})
    np.testing.assert_equal((x, y), ([1, 1, 1, 2, 3], [0, 9, 5, NAN, NAN]))


@pytest.fixture
def trend(monkeypatch):
    """One that is told when each reading arrives."""
    made = Trend(UNCONNECTED, "a/b/c/d", keep=1000)

    def arrive(now, reading):
        monkeypatch.setattr("ska_elements.console.traces.time", SimpleNamespace(time=lambda: now))
        made.take(reading)

    return SimpleNamespace(arrive=arrive, points=made.points)


def test_a_trend_is_bounded_and_keeps_the_time_for_which_its_source_was_lost(trend):
    for number in range(25_000):
        trend.arrive(number / 100, Reading(99 if number == 7 else 1, number / 100))
    trend.arrive(541, Reading.invalid("lost", 540))
    trend.arrive(600, Reading(2, 250))
    x, y = trend.points(610)
    assert len(x) < 20_002 and np.nanmax(y) == 99
    np.testing.assert_equal((x[-3:], y[-3:]), ([540, 600, 610], [NAN, 2, 2]))


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_a_source_whose_clock_is_wrong_is_not_drawn_as_steady(trend, skew):
    for now in (5000, 5001, 5002):
        trend.arrive(now, Reading(now, now + skew))
    assert trend.points(5003)[0].tolist() == [5000, 5001, 5002, 5003]


def test_a_stream_joins_its_chunks_but_not_over_a_gap_and_goes_with_its_source():
    stream = Stream(UNCONNECTED, "a/b/c/d", rate=10)
    for stamp in (80, 100, 100, 100.5, 102):
        stream.take(Reading(np.ones(5), stamp))
    x, y = stream.points()
    assert (len(x), np.flatnonzero(np.isnan(y)), x[-1]) == (16, [10], 0)
    stream.take(Reading.invalid("lost"))
    assert not len(stream.points()[0])
