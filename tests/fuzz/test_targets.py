"""The fuzz targets keep working, though only a run with atheris looks for new faults."""

import importlib

import pytest

from tests.fuzz import NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_target_takes_its_seeds_whole_and_cut(name):
    target = importlib.import_module(f"tests.fuzz.{name}")
    assert target.SEEDS
    for seed in target.SEEDS:
        for end in (0, len(seed) // 2, len(seed)):
            target.check(seed[:end])


@pytest.mark.parametrize("name", ["katcp", "secop", "mcs", "delayline", "mib", "fits"])
def test_the_protocols_seeds_get_past_their_parsers(name):
    target = importlib.import_module(f"tests.fuzz.{name}")
    assert all(target.check(seed) for seed in target.SEEDS)
