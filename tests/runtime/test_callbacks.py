import sys
import threading

import tango

from ska_elements.runtime.subscribe.callbacks import keep_thread_state, subscribe
from tests.harness import wait_until


def test_the_event_thread_is_remembered_and_calls_a_callback_with_nothing_between(site):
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

    callers, kind = [], tango.EventType.ATTR_CONF_EVENT
    number = subscribe(master, "Status", kind, lambda _: callers.append(sys._getframe().f_back))
    wait_until(lambda: master.set_attribute_config(configuration) or None in callers)
    master.unsubscribe_event(number)
