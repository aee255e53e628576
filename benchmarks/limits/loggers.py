"""A real Logger that is given too much at once."""

import itertools
import json
import re
import time

import pytest
import tango

from benchmarks.limits.page import limit
from benchmarks.limits.sites import NAME, log_fields, new_site, served
from benchmarks.limits.trials import AT_END, Cut, Wait
from tests.harness import Events, wait_until


def _logger(size=0):
    return served(new_site(), "Topmost", size)


def _records():
    events = Events(f"{NAME}/logRecords", tango.EventType.CHANGE_EVENT)
    AT_END.callback(events.close)
    return events


def _largest_event(logger):
    events = _records()
    logger.proxy.Log(log_fields(logger.size))
    events.wait(lambda event: json.loads((event.value or ["{}"])[-1]).get("id", 0) >= logger.size)
    return max(len(value or ()) for value in events.values)


def _shortest_pause(logger):
    events = _records()
    while len(events.received) < 20:
        logger.proxy.Log(log_fields(1))
        time.sleep(0.001)
    stamps = [event.time.totime() for event in events.received[2:]]
    return min(later - earlier for earlier, later in itertools.pairwise(stamps))


def _levels(logger):
    logger.proxy.Collect(logger.size)
    return len(json.loads(logger.proxy.GetLogs('{"source": "x/y/z"}'))["records"])


def _with_stopped_devices(count):
    site = new_site()
    for number in range(count):
        site.add("Overdone", f"x/y/z{number}", "absent")
    return served(site, "Logger", count)


def _failures_named(logger):
    wait_until(lambda: logger.proxy.GetLogs(""))
    with pytest.raises(tango.DevFailed, match=f"not on {logger.size}:") as failure:
        logger.proxy.SetElementLoggingLevel([[4], ["x/y/*"]])
    return len(set(re.findall(r"x/y/z[0-9]+", failure.value.args[0].desc)))


TRIALS = [
    Cut(
        "Logger, records of an event",
        limit("devices.logger._EVENT_RECORDS"),
        _logger,
        _largest_event,
        far=50,
    ),
    Wait("Logger, between events", limit("devices.logger._EVENT_PERIOD"), _logger, _shortest_pause),
    Cut("Logger, levels below", limit("devices.logger._MAX_HOPS"), _logger, _levels, far=100),
    Cut(
        "Logger, failures named",
        limit("devices.logger_levels._FAILURES_NAMED"),
        _with_stopped_devices,
        _failures_named,
    ),
]
