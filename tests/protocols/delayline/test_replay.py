import time

import numpy as np
import pytest
from astropy.io import fits

from ska_elements.model import ElementError, HealthState, Reading, State
from ska_elements.protocols.delayline.replay import ReplayClient
from tests.protocols.delayline.fits.logs import logs, status, write
from tests.protocols.delayline.peers import T0, following


async def test_a_log_is_played_at_its_pace_and_its_last_values_stay(tmp_path):
    path = write(tmp_path / "a.fits")
    began = time.monotonic()
    async with following(ReplayClient(path, speed=5)) as bench:
        await bench.sees("replayFinished", True)
        assert time.monotonic() - began > 3.4 / 5
        assert bench.readings["TRLY1:Idle"] == Reading(False, T0 + 3.5)
        assert bench.readings["TRLY1:Roll"] == Reading(2, T0 + 1.5)
        assert bench.value("TRLY1:Fast[]") == pytest.approx(3 + np.arange(100) / 100)
        assert (bench.point("TRLY1:Fast[]").unit, bench.value("replayTime")) == ("mm", T0 + 3.5)
        assert (bench.value("TRLY1.fault.Stall"), bench.value("sampleResets")) == (True, 0)
        await bench.call("ClearFaults", "*")
        await bench.until(lambda: bench.health.state is HealthState.OK)
        assert bench.health.reasons == (f"the values are a replay of {path}",)
        with pytest.raises(ElementError, match="Follow is refused while ReplayFile is set"):
            await bench.call("Follow", [1])


async def test_logs_from_long_before_the_recording_are_not_waited_for(tmp_path):
    path = write(tmp_path / "a.fits", logs(first=T0 - 9999), status())
    async with following(ReplayClient(path, speed=2.5)) as bench:
        await bench.sees("replayFinished", True)
        assert (20, "TRLY1: hello") in bench.messages


async def test_a_cut_log_is_played_with_health_degraded(tmp_path):
    path = write(tmp_path / "a.fits")
    path.write_bytes(path.read_bytes()[:-2500])
    async with following(ReplayClient(path, speed=1000)) as bench:
        await bench.sees("replayFinished", True)
        assert bench.value("TRLY1:Roll") == 2
        assert bench.health.state is HealthState.DEGRADED
        assert "cut short" in bench.health.reasons[0]


async def test_a_fits_file_that_is_no_log_is_a_fault(tmp_path):
    async with following(ReplayClient(write(tmp_path / "a.fits", fits.ImageHDU()))) as bench:
        assert bench.state is State.FAULT
        assert "has no delay-line tables" in bench.health.reasons[0]
