import functools

import pytest

from ska_elements.model.lifecycle import Event, Phase, after

START, STARTED, STOP, DELETE, REPLACE = Event


@pytest.mark.parametrize("ending", [(DELETE, STOP, REPLACE), (REPLACE, STOP, DELETE)])
def test_a_restarted_device_is_discarded_whichever_comes_first(ending):
    events = (STOP, START, STARTED, STOP, STOP, START, STARTED, STOP, *ending)
    assert functools.reduce(after, events, Phase.NEW) is Phase.DISCARDED


@pytest.mark.parametrize("phase", [Phase.REPLACED, Phase.DISCARDED, Phase.RUNNING])
def test_two_objects_of_one_device_never_run_together(phase):
    with pytest.raises(RuntimeError, match="cannot START"):
        after(phase, START)
