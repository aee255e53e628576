"""The pytest fixtures. Each starts what the test asks for, and stops it afterwards."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import pytest

from ska_elements.testing import waiting
from ska_elements.testing.programs import RunningFacility, Simulator


@pytest.fixture
def facility(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., RunningFacility]]:
    """`facility(description, *classes)` runs a facility. A failing test shows its logs."""
    with contextlib.ExitStack() as stack:

        def start(description: Any, *classes: type) -> RunningFacility:
            __tracebackhide__ = True
            running = RunningFacility(tmp_path_factory.mktemp("facility"), description, classes)
            stack.callback(lambda: print(running.logs()))
            stack.callback(running.stop)
            return running

        yield start


@pytest.fixture
def simulator(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., Simulator]]:
    """`simulator(protocol, *options)` runs `ska-elements sim` on a free port."""
    with contextlib.ExitStack() as stack:

        def start(protocol: str, *options: object) -> Simulator:
            __tracebackhide__ = True
            running = Simulator(tmp_path_factory.mktemp("simulator"), protocol, options)
            stack.callback(running.stop)
            return running

        yield start


@pytest.fixture
def wait_until() -> Callable[..., Any]:
    """`wait_until(condition)` returns once the condition is true, and fails if it stays false."""
    return waiting.wait_until
