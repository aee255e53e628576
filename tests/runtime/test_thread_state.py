import threading

import tango

from ska_elements.runtime.subscribe.thread_state import keep_thread_state
from tests.harness import wait_until


def test_the_event_thread_is_remembered_from_one_event_to_the_next(site):
    site.add("ElementMaster", "test/master/1")
    site.start()
    master, local, known = site.proxy("test/master/1"), threading.local(), []

    def take(event):
        if threading.get_ident() != threading.main_thread().ident:
            known.append(hasattr(local, "mark"))
            local.mark = True
            if len(known) > 1:
                keep_thread_state()

    # Setting a configuration sends this event, changed or not.
    number = master.subscribe_event("Status", tango.EventType.ATTR_CONF_EVENT, take)
    configuration = master.get_attribute_config("Status")
    wait_until(lambda: master.set_attribute_config(configuration) or len(known) >= 4)
    master.unsubscribe_event(number)
    assert known[:4] == [False, False, True, True]
