import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.protocols.delayline.continuity import Step, step
from ska_elements.protocols.delayline.messages import Chunk


def at(index, utc, config=1):
    return Chunk("TRLY1", config, 0, 0, "A", 5000, "", index, utc, np.zeros(5000))


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (at(0, 0), at(5000, 1), Step()),
        (at(0, 0), at(15000, 3), Step(lost=10000)),
        (at(2**31 - 5000, 0), at(-(2**31), 1), Step(wrapped=True)),
        (at(2**31 - 1000, 0), at(4000, 1), Step(wrapped=True)),
        (at(2**32 - 1000, 0), at(4000, 1), Step(wrapped=True)),
        (at(2**32 - 1000, 0), at(9000, 2), Step(lost=5000, wrapped=True)),
        (at(-1000, 0), at(4000, 1), Step()),
        (at(50000, 0), at(0, 1), Step(reset=True)),
        (at(0, 0), at(0, 1), Step(reset=True)),
        (at(-(2**30), 0), at(0, 1), Step(reset=True)),
        (at(0, 0), at(90000, 1, config=2), Step(reset=True)),
        (at(0, 0), at(5000, 1, config=2), Step()),
    ],
)
def test_gaps_wraps_and_resets_are_told_apart(before, after, expected):
    assert step(before, after) == expected


@given(st.sampled_from([0, 2**31, 2**32]), st.integers(-60000, 0), st.integers(0, 9), st.booleans())
def test_lost_samples_are_counted_exactly_around_every_limit(limit, start, missing, signed):
    def wire(count):
        return (count + 2**31) % 2**32 - 2**31 if signed else count % 2**32

    first = limit + start
    between = step(at(wire(first), 0), at(wire(first + 5000 * (missing + 1)), missing + 1))
    assert (between.lost, between.reset) == (5000 * missing, False)
