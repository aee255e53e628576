import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.runtime.publish import event_sockets
from ska_elements.runtime.publish.backlog import (
    MAX_BYTES,
    MAX_BYTES_STOPPED,
    Backlogs,
    Connection,
    Intake,
    heartbeats_of,
)
from tests.harness import wait_until

A, B = Connection("10.0.0.1", 1, False, 1), Connection("10.0.0.2", 2, False, 2)
BASE = 10**9


def look(backlogs, now, full, grown, silence=None, pushed=0, taken=None):
    backlogs.note(now, [A, B], full)
    intakes = {c: Intake((silence or {}).get(c, 0), BASE + (taken or {}).get(c, 0)) for c in full}
    return backlogs.to_disconnect(BASE + grown, pushed, {A: Intake(0, BASE)} | intakes)


def test_only_growth_while_a_client_is_behind_counts():
    backlogs = Backlogs()
    assert look(backlogs, 0, [], 0) == []
    assert look(backlogs, 1, [A], 5 * MAX_BYTES) == []
    assert look(backlogs, 2, [A], 6 * MAX_BYTES) == []
    assert look(backlogs, 3, [A], 6 * MAX_BYTES + 1) == [A]


def test_a_moment_of_room_does_not_clear_a_backlog_but_a_second_does():
    for pause, outcome in ((0.5, [A]), (1.5, [])):
        backlogs = Backlogs()
        look(backlogs, 0, [A], 0)
        look(backlogs, pause, [], MAX_BYTES // 2)
        assert look(backlogs, 2, [A], MAX_BYTES + 1) == outcome


def test_a_busy_client_is_not_blamed_for_a_stopped_one():
    backlogs, silence = Backlogs(), {A: 0.01, B: 3}
    look(backlogs, 0, [A], 0)
    look(backlogs, 1, [A, B], 1000)
    assert look(backlogs, 2, [A, B], MAX_BYTES + 1, silence) == [B]
    assert look(backlogs, 2.25, [A], MAX_BYTES + 1000, silence) == []  # not freed yet
    assert look(backlogs, 2.5, [A], 2000, silence) == []
    assert look(backlogs, 9, [A], MAX_BYTES + 2001, silence) == [A]


@pytest.mark.parametrize("silence", [{A: 0, B: 0}, {A: 0.1, B: 0.004}])
def test_a_busy_client_is_not_blamed_for_a_slow_one(silence):
    backlogs, taken = Backlogs(), {A: MAX_BYTES * 9 // 10, B: MAX_BYTES // 50}
    look(backlogs, 0, [A, B], 0)
    assert look(backlogs, 4, [A, B], MAX_BYTES + 1, silence, taken=taken) == [B]


def test_the_kernel_tells_what_a_client_has_taken():
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()),
        listener.accept()[0] as served,
    ):
        connection = Connection(*served.getpeername(), False, served.fileno())
        before = event_sockets.intake(connection).total
        served.sendall(bytes(1000))
        wait_until(lambda: event_sockets.intake(connection).total == before + 1000)


def test_clients_that_stopped_together_go_together():
    backlogs = Backlogs()
    look(backlogs, 0, [A, B], 0)
    assert look(backlogs, 9, [A, B], MAX_BYTES + 1, {A: 9, B: 8}) == [A, B]


def test_a_silent_client_of_large_values_goes_early_but_not_one_that_works_off_a_burst():
    backlogs, much = Backlogs(), MAX_BYTES_STOPPED + 1
    look(backlogs, 0, [A], 0)
    assert look(backlogs, 20, [A], much, {A: 20}, pushed=0) == []
    assert look(backlogs, 21, [A], 1000, {A: 21}, pushed=much) == []  # They are for others.
    assert look(backlogs, 22, [A], much, {A: 4}, pushed=much) == []
    assert look(backlogs, 24, [A], much, {A: 6}, pushed=much) == [A]


def pair(number, host="10.0.0.1"):
    return Connection(host, 2 * number, True, 0), Connection(host, 2 * number + 1, False, 0)


def test_clients_of_other_hosts_times_and_processes_keep_their_heartbeats():
    own, twin, later, elsewhere = pair(1), pair(2), pair(3), pair(4, "10.0.0.2")
    seen = dict.fromkeys(own + twin + elsewhere, 0.0) | dict.fromkeys(later, 5.0)
    assert heartbeats_of(own[1], seen, {}, [own[1]]) == [own[0], twin[0]]
    owners = dict.fromkeys(own, 100) | dict.fromkeys(twin, 200)
    assert heartbeats_of(own[1], seen, owners, [own[1]]) == [own[0]]


@given(st.lists(st.tuples(st.floats(0, 30), st.floats(-0.25, 30), st.booleans()), min_size=1))
def test_a_disconnected_client_never_keeps_its_heartbeats(clients):
    seen, owners = {}, {}
    for number, (start, delay, is_known) in enumerate(clients):
        heartbeat, events = pair(number)
        seen |= {heartbeat: start, events: start + delay}
        owners |= dict.fromkeys(pair(number), number) if is_known else {}
    heartbeat, events = pair(0)
    assert heartbeat in heartbeats_of(events, seen, owners, [events])
