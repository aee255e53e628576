import contextlib
import queue
import socket
import threading

import pytest

from ska_elements.runtime.subscribe import device_search
from tests.harness import PATIENCE, wait_until


@pytest.fixture
def search(monkeypatch):
    """Look for some patterns regularly, and give the list of the devices found each time."""
    monkeypatch.setattr(device_search, "SEARCH_PERIOD", 0.1)
    with contextlib.ExitStack() as stack:

        def search(*patterns):
            found = []
            searching = device_search.DeviceSearch(
                lambda: set(patterns), lambda pattern, devices, *_: found.append(devices)
            )
            stack.callback(searching.close)
            for pattern in patterns:
                searching.soon(pattern)
            return found

        yield search


def test_one_answer_serves_all_who_want_a_pattern_and_no_others(site, search):
    site.add("Rig", "test/one/1", "one")
    first, second, other = search("test/one/*"), search("test/one/*"), search("test/two/*")
    site.add("Rig", "test/one/2", "one")
    wait_until(lambda: first and first[-1] == {"test/one/1", "test/one/2"})
    wait_until(lambda: any(mine is yours for mine in first for yours in second))
    assert wait_until(lambda: other) and not any(other)


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_hung_database_keeps_no_search_of_another_waiting(site, search, is_remote):
    prefix = site.full_name("") if is_remote else ""
    with socket.create_server(("127.0.0.1", 0)) as hung:
        hung.settimeout(PATIENCE)
        # More than would time out within our patience.
        far = [f"tango://127.0.0.1:{hung.getsockname()[1]}/a/{n}/*" for n in range(PATIENCE)]
        found = search(*far, f"{prefix}test/one/*")
        with hung.accept()[0]:
            site.add("Rig", "test/one/1", "one")
            wait_until(lambda: {f"{prefix}test/one/1"} in found)


def test_the_thread_ends_when_nothing_is_wanted_and_comes_back(site, monkeypatch):
    monkeypatch.setattr(device_search, "SEARCH_PERIOD", 0.1)
    for _ in range(2):
        found = queue.SimpleQueue()
        search = device_search.DeviceSearch(lambda: {"a/b/*"}, lambda *all, to=found: to.put(all))
        search.soon("a/b/*")
        assert [found.get(timeout=PATIENCE) for _ in range(3)] == [("a/b/*", set(), set(), "")] * 3
        search.close()
        wait_until(lambda: "wildcards " not in [each.name for each in threading.enumerate()])
