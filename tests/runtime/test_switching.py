import sys

import pytest

from ska_elements.runtime.server import switching


@pytest.fixture(autouse=True)
def usual():
    yield (before := sys.getswitchinterval())
    sys.setswitchinterval(before)


def test_it_follows_the_wait_for_a_processor_up_at_once_and_down_by_halves(
    usual, tmp_path, monkeypatch
):
    monkeypatch.setattr(switching, "_STATISTICS", file := tmp_path / "schedstat")
    interval, waited, seen = switching.SwitchInterval(), 0, []
    interval.adapt()  # Not every kernel has the file.
    assert sys.getswitchinterval() == usual
    for looks, milliseconds in enumerate([0, 40, 900, 0, 0, 30, 0, 0, 0], 1):
        waited += 3 * milliseconds * 10**6
        file.write_text(f"123 {waited} {3 * looks}\n")
        interval.adapt()
        seen.append(1000 * sys.getswitchinterval())
    assert seen == pytest.approx([5, 40, 100, 50, 25, 30, 15, 7.5, 5], abs=0.01)
