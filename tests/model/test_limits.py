from math import inf, nan

import numpy as np
import pytest

from ska_elements.model import Quality, Reading
from ska_elements.model.limits import Limits, Threshold

LIMITS = Limits(min_alarm=0, min_warning=1, max_warning=8, max_alarm=9)


@pytest.mark.parametrize(
    ("value", "quality"),
    [
        (0, Quality.ALARM),
        (1, Quality.WARNING),
        (5, Quality.VALID),
        (8, Quality.WARNING),
        (inf, Quality.ALARM),
        (np.array([5, nan, 8.5]), Quality.WARNING),
        (np.array([[5], [-1]]), Quality.ALARM),
        (np.array([]), Quality.VALID),
    ],
)
def test_limits_are_inclusive_and_any_element_counts(value, quality):
    assert LIMITS.apply(Reading(value, 0)).quality is quality


@pytest.mark.parametrize(
    ("threshold", "old", "new", "passes"),
    [
        (Threshold((1, 2)), 5, 6.9, False),
        (Threshold((1, 2)), 5, 7, True),
        (Threshold((1, 2)), 5, 4, True),
        (Threshold(relative=(10, 10)), -100, -109, False),
        (Threshold(relative=(10, 10)), -100, -110, True),
        (Threshold(relative=(10, 10)), 0, 1e-9, True),
        (Threshold(relative=(10, 10)), 0, 0, False),
        (Threshold((1, 1)), 5, nan, True),
        (Threshold((1, 1)), nan, 5, True),
        (Threshold((1, 1)), nan, nan, False),
        (Threshold((2, 2)), np.array([5, 5], "uint8"), np.array([5, 4], "uint8"), False),
        (Threshold((2, 2)), np.array([5, 5], "uint8"), np.array([5, 3], "uint8"), True),
        (Threshold((2, 2)), np.array([5]), np.array([5, 5]), True),
    ],
)
def test_thresholds(threshold, old, new, passes):
    assert threshold.passes(Reading(old, 0), Reading(new, 1)) is passes
