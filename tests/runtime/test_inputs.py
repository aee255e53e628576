import logging

from ska_elements.runtime.subscribe import device_search, inputs
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker
from tests.harness import PATIENCE, wait_until
from tests.runtime.rigs import start_rigs


def test_a_pattern_fails_while_it_has_grown_past_its_limit(site, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_MATCHES", 2)
    monkeypatch.setattr(device_search, "SEARCH_PERIOD", 0.1)
    start_rigs(site, 2)
    worker = Worker("test", logging.getLogger("test"))
    with Subscriber(worker, lambda: None) as subscriber, inputs.Inputs(subscriber, worker) as board:
        listening = worker.submit(board.listen, "test/one/*/level", None, lambda cell: None)
        pattern = listening.result(PATIENCE)

        def doubt():
            return getattr(pattern.value, "reason", "")

        wait_until(lambda: len(pattern.members) == 2 and not doubt())
        site.add("Rig", "test/one/3", "another")
        wait_until(lambda: doubt() == "test/one/*: more than 2 devices match")
        assert len(pattern.members) == 2
        site.db.delete_device("test/one/3")
        wait_until(lambda: not doubt())
    worker.close()
