"""The pages and actions of a real console, which is the process that is capped."""

import asyncio
import itertools
import re
import time
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import tango

from benchmarks.limits.page import limit
from benchmarks.limits.sites import NAME, log_fields, new_site, served
from benchmarks.limits.trials import Cut, Refusal, Served, Wait, numbered, scratch, timing
from ska_elements.console.server import MAX_ACTIONS
from tests.console.serving import Console
from tests.harness import PATIENCE, wait_until
from tests.runtime.rigs import define


def _console(site, size=0):
    # It has a thread for each device. The usual stacks and arenas, though hardly touched, would
    # fill the cap, which is on address space.
    console = Console(site, prefix=["prlimit", "--stack=524288"], env={"MALLOC_ARENA_MAX": "2"})
    return Served(console.process.pid, console, size)


def _with_devices(count):
    site = new_site()
    for number in range(count):
        info = tango.DbDevInfo()
        info.name, info._class, info.server = f"x/y/z{number}", "Absent", "Absent/one"
        site.db.add_device(info)
    return _console(site, count)


def _with_alarms(count):
    site = new_site()
    rules = numbered("tag=A@;formula=1 ", count).split()
    handler = served(site, "AlarmHandler", Rules=rules).proxy
    wait_until(lambda: len(handler.alarmUnacknowledged or ()) >= count)
    return _console(site, count)


def _with_records(count):
    site = new_site()
    served(site, "Logger").proxy.Log(log_fields(count))
    return _console(site, count)


def _with_rig(size=0, points=0):
    site = new_site()
    define(served(site, "Overdone").proxy, *numbered("p@ ", points).split())
    console = _console(site, size)
    console.proxy.wait_for_device(NAME)
    return console


def _frames(console, views, enough):
    """Ask for each view in turn, until `enough` says so of the frames so far."""

    async def watch():
        frames = []
        async with (
            asyncio.timeout(PATIENCE),
            aiohttp.ClientSession(headers={"Origin": console.origin}) as session,
            session.ws_connect(f"{console.origin}/frames") as page,
        ):
            await page.receive_json()  # the greeting
            while not frames or not enough(frames):
                await page.send_json({"view": next(views), "stamp": 0})
                frames.append(await page.receive_json())
        return frames

    return asyncio.run(watch())


def _seen(console, view, pattern):
    """Give a pattern's matches in the first frame that has any."""

    def matches(frames):
        return re.findall(pattern, "".join(frames[-1]["regions"].values()))

    return matches(_frames(console.proxy, itertools.repeat(view), matches))


def _rows(view, kind):
    return lambda console: len(_seen(console, view, f'<tr id="{kind} '))


def _watched(console):
    [left_out] = _seen(console, "", r"(\d+) are not watched")
    [listed] = _seen(console, "", r"[0-9] of ([0-9,]+)\s*<a")
    watched = int(listed.replace(",", ""))
    assert watched + int(left_out) == console.size
    return watched


def _pauses(console, views):
    frames = _frames(console.proxy, views, lambda frames: len(frames) > 6)
    return [later["drawn"] - earlier["drawn"] for earlier, later in itertools.pairwise(frames)]


def _actions_under_way(console):
    released = scratch() / "released"

    def act(_):
        answer = console.proxy.act("command", NAME, "Wait", str(released))
        answers.append(answer)
        if len(answers) >= console.size - MAX_ACTIONS:
            released.touch()

    answers = []
    with ThreadPoolExecutor(console.size) as pool:
        list(pool.map(act, range(console.size)))
    refused = [text for status, text in answers if status != 200]
    assert all("under way" in text for text in refused), refused
    return console.size - len(refused)


def _from_an_old_picture(console):
    return console.proxy.act("command", NAME, "State", drawn=time.time() - console.size)


def _unanswered(console):
    return console.proxy.act("command", NAME, "Wait", str(scratch() / "never"))


_PAGES = "console.pages"
_TIMEOUT = limit("console.actions._TIMEOUT_MS")
TRIALS = [
    Cut("screen, devices", limit("console.element.MAX_DEVICES"), _with_devices, _watched, far=3),
    Cut(
        "screen, rows of devices",
        limit(f"{_PAGES}.overview._ROWS"),
        _with_devices,
        _rows("", "device"),
        far=5,
    ),
    Cut(
        "screen, rows of alarms",
        limit(f"{_PAGES}.alarms._ROWS"),
        _with_alarms,
        _rows("page=alarms", "alarm"),
        far=9,
    ),
    Cut(
        "screen, rows of the journal",
        limit(f"{_PAGES}.alarms._ROWS"),
        _with_alarms,
        _rows("page=journal", "entry"),
        far=9,
    ),
    Cut(
        "screen, rows of attributes",
        limit(f"{_PAGES}.device._ROWS"),
        lambda n: _with_rig(points=n),
        _rows(f"page=device&name={NAME}", "attribute"),
    ),
    Cut(
        "screen, rows of logs",
        limit(f"{_PAGES}.logs._ROWS"),
        _with_records,
        _rows("page=logs", "record"),
    ),
    Wait(
        "screen, the shortest pause",
        limit("console.stream._SHORTEST_PAUSE"),
        _with_rig,
        lambda console: min(_pauses(console, map("find={}".format, itertools.count()))),
    ),
    Wait(
        "screen, the longest pause",
        limit("console.stream._LONGEST_PAUSE"),
        _with_rig,
        lambda console: max(_pauses(console, itertools.repeat(""))),
    ),
    Cut("screen, actions", limit("console.server.MAX_ACTIONS"), _with_rig, _actions_under_way),
    Refusal(
        "screen, an old picture",
        limit("console.server.MAX_ACTION_DELAY"),
        _with_rig,
        _from_an_old_picture,
        "out of date",
        far=10**6,
    ),
    Wait(
        "screen, an action's answer",
        _TIMEOUT._replace(size=_TIMEOUT.size / 1000),
        _with_rig,
        timing(_unanswered, "outcome is unknown"),
    ),
]
