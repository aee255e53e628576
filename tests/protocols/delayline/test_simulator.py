import asyncio
import time

import numpy as np
import pytest

from ska_elements.model import ElementError, HealthState
from ska_elements.protocols.delayline.commands import trajectory
from ska_elements.protocols.delayline.options import Options
from ska_elements.protocols.delayline.simulator.client import simulated
from ska_elements.protocols.delayline.simulator.line import Line, Mode
from ska_elements.protocols.delayline.simulator.site import Simulator
from tests.protocols.delayline.peers import T0, LineCodec, following, listening


def advance(line, start, ticks):
    for tick in range(ticks):
        times = start + tick / 10 + np.arange(500) / 5000
        streams = line.advance(times, 0.1)
    return times, streams["Metrology"]


def test_follow_slews_to_the_trajectory_and_then_tracks_it():
    line = Line(1, T0)
    line.take_trajectory(trajectory([T0, 1.0, 1, *(3 + 0.01 * np.arange(11))]))
    line.take_trajectory(trajectory([T0, 1.0, 0, *np.zeros(11)]))
    assert advance(line, T0, 5)[1] == pytest.approx(1.0, abs=1e-7)
    line.obey("Follow", [])
    advance(line, T0 + 0.5, 10)
    assert (line.tracking, line.velocity) == (False, pytest.approx(0.7))
    times, metrology = advance(line, T0 + 1.5, 40)
    assert line.tracking
    assert metrology == pytest.approx(3 + 0.01 * (times - T0), abs=1e-7)


def test_datum_ends_idle_at_zero_and_direct_slew_overrides_the_vme():
    line = Line(1, T0)
    line.obey("Datum", [])
    advance(line, T0, 20)
    assert (line.mode, line.position, line.datum_found) == (Mode.IDLE, 0, True)
    assert line.obey("DirectSlew", [9.0]) == (False, False)
    assert line.obey("DirectSlew", [0.5]) == (True, True)
    assert line.obey("Follow", []) == (True, False)
    advance(line, T0, 10)
    assert line.position == pytest.approx(0.5)


async def test_ten_lines_have_the_items_and_rates_of_the_specification():
    simulator = Simulator(10)
    async with listening() as bench, simulator.connecting("127.0.0.1", bench.client.port):
        async with asyncio.timeout(20):
            while not all(station.connected for station in simulator.stations.values()):
                await asyncio.sleep(0.01)
        await simulator.run(2)
        await bench.until(lambda: sum(":" in name for name in bench.readings) == 1180 + 400)
        streams = [each.value for name, each in bench.readings.items() if name.endswith("[]")]
        assert (len(streams), sum(map(len, streams))) == (400, 659_720)
        assert sum(stream.nbytes for stream in streams) == 3_448_560
        assert sum(station.units_sent for station in simulator.stations.values()) == 2 * 510
        assert not bench.bad_inputs


async def test_every_command_has_its_effect_through_a_second_codec():
    options = Options(codec=LineCodec(), silence_timeout=600)
    async with simulated(2, options) as client, following(client) as bench:
        await bench.until(lambda: bench.health.state is HealthState.OK)
        await bench.call("Trajectory", [2, int(time.time()), 0.1, 1, *[1.125] * 10])
        for name, argument, item, value in [
            ("Follow", [2], "VME:Track2", True),
            ("DoNothing", 2, "SYSTEM2:PosDemNow", 1.125),
            ("Idle", [2], "VME:Idle2", True),
            ("FringeTrackOn", [1, 2], "VME:FTrack1", True),
            ("FringeTrackOff", [1], "VME:FTrack1", False),
            ("ResetFTOffset", [1], "VME:FTOffset1", 0),
            ("SteeringOff", [1, 2], "TRLY1:SteeringPos", 2),
            ("SteeringOn", 1, "TRLY1:SteeringOn", True),
            ("TipTiltOff", [1, 1, 2], "TRLY1:TiptiltYPos", 2),
            ("TipTiltOffset", [1, 0, 1], "TRLY1:TiptiltYPos", 3),
            ("TipTiltOn", 1, "TRLY1:TipTiltOn", True),
            ("FocusPos", [1, 0.0625, 60], "TRLY1:FocusPos", 0.0625),
            ("FocusOffset", [1, 0.0625, 60], "TRLY1:FocusPos", 0.125),
            ("DirectSlew", [1, 0], "TRLY1:DirectSlew", True),
            ("DirectSlewOff", [1, 0], "TRLY1:DirectSlew", False),
            ("SetFiducial", [2, 3, 4], "SHEAR2:FiducialY", 4),
            ("LogVideoOn", [2, 5], "SHEAR2:LoggingOn", True),
            ("LogVideoOff", 2, "SHEAR2:LoggingOn", False),
            ("Datum", [1], "VME:DatumFound1", True),
        ]:
            await bench.call(name, argument)
            await bench.sees(item, value)
        assert bench.value("VME:Pos2") == pytest.approx(1.125, abs=1e-6)
        with pytest.raises(ElementError, match="out of range"):
            await bench.call("Follow", [3])


async def test_the_fault_hooks():
    async with simulated(1, Options(silence_timeout=600)) as client, following(client) as bench:
        await bench.until(lambda: "SHEAR1:ShearX[]" in bench.readings)
        for hook in ("SHEAR1 gap", "VME reset", "SYSTEM1 reconfigure", "trl 1 FAULT", "VME severe"):
            await bench.call("SimulateFault", hook)
        await bench.sees("samplesLost", 120)
        await bench.until(lambda: bench.value("sampleResets") >= 6)
        await bench.sees("SYSTEM1:Spare", 0)
        await bench.sees("TRLY1.fault.OverTemperature", True)
        await bench.sees("VME.faultLevel", 2)
        await bench.call("SimulateFault", "TRLY1 refuse")
        with pytest.raises(ElementError, match="will not be obeyed"):
            await bench.call("DoNothing", 1)
        await bench.call("SimulateFault", "TRLY1 disconnect")
        await bench.sees("TRLY1.connected", False)
        await bench.call("SimulateFault", "TRLY1 recover")
        await bench.sees("TRLY1.connected", True)
        await bench.call("SimulateFault", "TRLY1 garbage")
        await bench.until(lambda: bench.bad_inputs)
        for text, cause in ("TRLY1 melt", "one of silence"), ("TRLY9 gap", "not one of VME"):
            with pytest.raises(ElementError, match=cause):
                await bench.call("SimulateFault", text)
