import pytest

from ska_elements.model import ElementError, HealthState, Quality, State
from ska_elements.protocols.mcs.options import Options
from ska_elements.protocols.mcs.simulator import simulate
from tests.protocols.mcs.peer import following, reason, value


@pytest.fixture
async def shelter():
    async with simulate() as simulator:
        options = Options("127.0.0.1", simulator.port, "SHL")
        mib = simulator.subsystem.mib
        async with following(options, mib, allow_shutdown=True) as (client, seen):
            yield (lambda text: client.call("Request", text)), seen


async def test_the_shelter_obeys_its_commands(shelter):
    request, seen = shelter
    await seen.until(lambda: len(seen.readings) == len(seen.description.points))
    assert {reading.quality for reading in seen.readings.values()} == {Quality.VALID}
    await request("TMP 90.5")
    await request("PWR 102OFF")
    await seen.until(lambda: value(seen, "TEMPERATURE") > 85)
    await seen.until(lambda: value(seen, "PWR-R1-2") is False)
    for refused in ("TMP 72.3", "PWR 101ON", "SHT NOW", "XYZ", "SET NOPE 1", "LOS lots"):
        with pytest.raises(ElementError) as raised:
            await request(refused)
        assert raised.value.reason == "Rejected"
    await request("SHT SCRAM")
    await seen.until(lambda: seen.state is State.OFF)
    await request("INI")
    await seen.until(lambda: seen.state is State.INIT)
    await seen.until(lambda: seen.state is State.ON)


async def test_the_hooks_cause_faults_and_clr_ends_them(shelter):
    request, seen = shelter
    for hook in ("SET FAN-SPEED 32", "SUM ERROR POWER-OUTAGE! dark", "MUT CURRENT-R1"):
        await request(hook)
    for hook in ("REJ SET-POINT", "BAD", "UNS", "DUP 100", "LOS 5", "LAG 0.01"):
        await request(hook)
    await seen.until(
        lambda: (
            value(seen, "FAN-SPEED") == 32
            and seen.readings["POWER-OUTAGE"].quality is Quality.ALARM
            and "no reply" in reason(seen, "CURRENT-R1")
            and "rejected" in reason(seen, "SET-POINT")
            and any("repeated" in what for what in seen.bad_inputs)
        )
    )
    await request("CLR")
    await seen.until(lambda: value(seen, "CURRENT-R1") == 3.4 and value(seen, "FAN-SPEED") == 1200)
    await seen.until(lambda: seen.health.state is HealthState.OK)
