"""How many devices are dealt with at once. A pause stands in for each call to a device."""

import ctypes
import time
from unittest import mock

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, numbered
from ska_elements.devices.logger import levels as logger_levels
from ska_elements.facility import survey
from ska_elements.logs.record import LoggingLevel, Target
from ska_elements.model import Task
from ska_elements.protocols.mcs.schedule import Schedule
from ska_elements.runtime.parallel import in_parallel


def _names(count):
    # glibc would reserve 64 MiB of the capped address space for each thread's allocations.
    arena_max = -8
    ctypes.CDLL(None).mallopt(arena_max, 1)
    return numbered("x/y/z@ ", count).split()


def _most_at_once(spread):
    def count(names):
        running, counts = [], []

        def call(*_):
            running.append(None)
            counts.append(len(running))
            time.sleep(0.5)
            running.pop()
            return ["done"]

        spread(names, call)
        assert len(counts) == len(names)
        return max(counts)

    return count


@_most_at_once
def _driven(names, call):
    in_parallel(Task("On", time.time()), dict.fromkeys(names, call))


@_most_at_once
def _levels_set(names, call):
    levels = dict.fromkeys(names, LoggingLevel.INFO)
    with (
        mock.patch.object(logger_levels, "_devices", return_value=levels),
        mock.patch.object(logger_levels.LevelSetter, "_set_one", call),
    ):
        logger_levels.LevelSetter("a/b/c").set(Target.ELEMENT, [], [], 60)


@_most_at_once
def _surveyed(names, call):
    with mock.patch.multiple(survey, look_up=lambda *_: names, _ask=call):
        survey.survey("")


def _ignore(*_):
    pass


def _requests_out(labels):
    """The subsystem answers at once, so the window opens as far as it can."""
    out, most = [], 0
    schedule = Schedule(labels[0], 1e9, 3, lambda sent: out.append(sent) or 1, _ignore, _ignore)
    for label in labels:
        schedule.add(label, 1)
    for turn in range(20):
        schedule.refresh_all()
        schedule.step(now := turn / 100)
        most = max(most, len(out))
        while out:
            schedule.answered(out.pop(0), now)
    return most


TRIALS = [
    Cut("at once, devices driven", limit("runtime.remote.MAX_THREADS"), _names, _driven),
    Cut("at once, levels set", limit("devices.logger_levels._AT_ONCE"), _names, _levels_set),
    Cut("at once, devices asked", limit("facility.survey._ASKED_AT_ONCE"), _names, _surveyed),
    Cut(
        "at once, MCS requests",
        limit("protocols.mcs.schedule.MAX_WINDOW"),
        _names,
        _requests_out,
        far=300,
    ),
]
