import os
from types import SimpleNamespace

import pytest

from ska_elements.facility import hangs
from ska_elements.facility.supervisor import Server


class Rounds:
    """Stands for the event that ends the watch, and for the clock. Each wait is one period."""

    def __init__(self, server, most):
        self.server, self.most, self.now = server, most, 0.0

    def wait(self, seconds):
        self.now += seconds
        return bool(self.server.hung) or self.now > self.most

    def clock(self, pid):
        began = self.now
        return SimpleNamespace(read=lambda: self.now - began)


@pytest.mark.parametrize(
    ("ready_at", "answers_from", "hung_at"),
    [
        (0, 9999, 65),
        (9999, 9999, 635),  # It hangs as it starts.
        (9999, 0, None),  # Another's server, which serves without ever saying so.
        (500, 520, None),  # A long start is not held against it once it is ready.
    ],
)
def test_a_server_that_never_gets_ready_has_hung_too_but_much_later(
    monkeypatch, tmp_path, ready_at, answers_from, hung_at
):
    class Starting(Server):
        is_ready = property(lambda _: rounds.now >= ready_at, lambda *_: None)

        def age(self):
            return rounds.now - 1

    server = Starting("one", [], {}, tmp_path / "log")
    server.process = SimpleNamespace(pid=os.getpid())
    rounds = Rounds(server, 2000)
    monkeypatch.setattr(hangs, "RunningTime", rounds.clock)
    monkeypatch.setattr(hangs, "start_thread", lambda name, watch: watch())
    hangs.watch_for_hangs(server, lambda: "silent" * (rounds.now < answers_from), 60, rounds)
    assert (rounds.now - 5 if server.hung else None) == hung_at
