"""From updates to readings, qualities and health."""

import time

import pytest

from ska_elements.model import HealthState, State
from tests.protocols.secop.peers import (
    DOUBLE,
    STATUS,
    ScriptedNode,
    deliver,
    parameter,
    report,
    talking_to,
)

MODULE = {"value": parameter(DOUBLE), "status": parameter(STATUS), "ramp": parameter(DOUBLE)}
INITIAL = [
    'update m:value [1.5,{"t":1000.5}]',
    'update m:status [[100,""],{}]',
    "update m:ramp [2]",
]


@pytest.fixture
async def link():
    node = ScriptedNode(report(m=MODULE), INITIAL)
    async with talking_to(node) as (_, seen):
        yield seen, lambda *lines: deliver(node, seen, *lines)


@pytest.mark.parametrize(
    ("code", "label", "quality", "health", "state"),
    [
        (0, "DISABLED", "INVALID", "OK", "STANDBY"),
        (101, "IDLE", "VALID", "OK", "ON"),
        (130, "IDLE", "VALID", "OK", "STANDBY"),
        (270, "WARN", "WARNING", "DEGRADED", "ON"),
        (376, "RAMPING", "CHANGING", "OK", "ON"),
        (390, "BUSY", "CHANGING", "OK", "ON"),
        (401, "ERROR", "ALARM", "FAILED", "ON"),
        ('"ERROR"', "ERROR", "ALARM", "FAILED", "ON"),
        (700, None, "WARNING", "DEGRADED", "ON"),
    ],
)
async def test_status_drives_quality_and_health(link, code, label, quality, health, state):
    seen, send = link
    await send(f'update m:status [[{code},"why"],{{}}]')
    labels = next(p.labels for p in seen.description.points if p.name == "m:status.0")
    assert seen.value("m:status.0") == (label and labels.index(label))
    assert seen.value("m:status") == f'[{code},"why"]'
    assert (seen.quality("m:value"), seen.quality("m:ramp")) == (quality, "VALID")
    assert (seen.health.state, seen.state) == (HealthState[health], State[state])
    assert [reason.endswith("why") for reason in seen.health.reasons] == [True] * (health != "OK")

    await send("update m:value [3,{}]")
    assert seen.quality("m:value") == quality
    await send('update m:status [[100,""],{}]')
    assert (seen.value("m:value"), seen.quality("m:value")) == (3, "VALID")
    assert seen.health.state is HealthState.OK


async def test_a_value_never_looks_good_before_its_status_has_arrived():
    node = ScriptedNode(report(m=MODULE), [INITIAL[0], 'update m:status [[400,"cold"],{}]'])
    async with talking_to(node) as (_, seen):
        assert [r.quality.name for name, r in seen.history if name == "m:value"] == ["ALARM"]
        assert seen.health.reasons == ("m is in ERROR (400): cold",)


@pytest.mark.parametrize(
    "report", ['error_update m:status ["ReadFailed","",{}]', "update m:status 4"]
)
async def test_a_module_without_its_status_does_not_look_well(link, report):
    seen, send = link
    await send(report)
    assert (seen.quality("m:value"), seen.health.state.name) == ("WARNING", "DEGRADED")


async def test_nor_does_one_whose_status_has_an_unknown_type():
    node = ScriptedNode(report(m=MODULE | {"status": parameter({"type": "new"})}), INITIAL)
    async with talking_to(node) as (_, seen):
        assert (seen.quality("m:value"), seen.health.state.name) == ("WARNING", "DEGRADED")


async def test_an_excluded_status_still_taints_the_value():
    node = ScriptedNode(report(m=MODULE), [INITIAL[0], 'update m:status [[200,""],{}]'])
    async with talking_to(node, wants=lambda name: name == "m:value") as (_, seen):
        assert seen.quality("m:value") == "WARNING"


async def test_an_error_gives_invalid_and_recovery_reports_the_same_value_again(link):
    seen, send = link
    await send('error_update m:value ["HardwareError","Sensor disconnected", {"t":2000.5}]}]')
    assert seen.readings["m:value"] == (None, 2000.5, 1, "HardwareError: Sensor disconnected")
    await send('update m:status [[300,""],{}]', 'update m:status [[100,""],{}]')
    assert seen.quality("m:value") == "INVALID"
    await send(INITIAL[0])
    assert seen.readings["m:value"] == (1.5, 1000.5, 0, "")
    assert not seen.bad_inputs


@pytest.mark.parametrize(
    "qualifiers",
    ["", ",{}", ",null", ',{"t":null}', ',{"t":"x"}', ',{"t":0}', ',{"t":NaN}', ',{"t":4e9}'],
)
async def test_a_missing_or_future_time_becomes_the_time_of_arrival(link, qualifiers):
    seen, send = link
    before = time.time()
    await send(*[f"update m:value [7{qualifiers}]"] * 2)
    assert seen.value("m:value") == 7
    assert before <= seen.readings["m:value"].time <= time.time()
    assert len(seen.messages) == ("4e9" in qualifiers)


@pytest.mark.parametrize(
    "line",
    [
        'update m:value [7,{"t":1234,"e":0.1,"new":[]},"surplus"]',
        'update m:value:surplus [7,{"t":1234}]',
        'update m [7,{"t":1234}]',
        'update m:value  [ 7.0 , {"t": 1234.0} ] \r',
    ],
)
async def test_forward_compatibility(link, line):
    seen, send = link
    await send("", "_custom message", line)
    assert seen.readings["m:value"] == (7, 1234, 0, "")
    assert not seen.bad_inputs


@pytest.mark.parametrize(
    "data", ["[7,", '["7"]', "[NaN]", "[1e999]", "[true]", "[]", "7", "", "[7,{}]x", "[" * 9999]
)
async def test_an_unreadable_update_is_counted_and_leaves_no_stale_value(link, data):
    seen, send = link
    await send(f"update m:value {data}", "update m:ramp [5]")
    assert (seen.quality("m:value"), seen.value("m:ramp")) == ("INVALID", 5)
    assert [text.startswith("m:value: ") for text in seen.bad_inputs] == [True]


async def test_strays_are_counted_and_change_nothing(link):
    seen, send = link
    before = dict(seen.readings)
    await send("update x:value [1]", "done m:go [null]", "\x1b[2Jfuture m:value [1]")
    assert [text.isprintable() for text in seen.bad_inputs] == [True] * 3
    assert seen.readings == before


async def test_constants_and_unknown_types_need_nothing_from_the_node():
    module = {
        "zero": parameter(DOUBLE, readonly=False, constant=0),
        "odd": parameter({"type": "quaternion"}),
        "value": parameter(DOUBLE),
    }
    node = ScriptedNode(report(m=module), ["update m:odd [[1,0,0,0]]", "update m:value [1]"])
    async with talking_to(node) as (client, seen):
        assert (seen.value("m:zero"), seen.value("m:value")) == (0, 1)
        assert await client.call("Read", "m:zero") == "0"
        assert not any(point.writable for point in seen.description.points)
        assert list(seen.bad_inputs) == ['m:odd is left out: the type "quaternion" is unknown']
        assert node.requests == ["*IDN?", "describe", "activate"]


ARRAY = {"type": "array", "members": DOUBLE, "maxlen": 4}


@pytest.mark.parametrize("gap", ["null", "NaN"])
async def test_a_missing_number_spares_the_others(gap):
    table = {"type": "struct", "members": {"mass": ARRAY, "total": DOUBLE}}
    image = {"type": "array", "members": ARRAY, "maxlen": 2}
    module = {"row": parameter(ARRAY), "table": parameter(table), "image": parameter(image)}
    initial = [
        f"update m:row [[1,{gap},3],{{}}]",
        f'update m:table [{{"mass":[{gap},2],"total":5}},{{}}]',
        f"update m:image [[[{gap},2],[3,4]]]",
    ]
    node = ScriptedNode(report(m=module), initial)
    async with talking_to(node) as (_, seen):
        shown = [str(seen.value(name).tolist()) for name in ("m:row", "m:table.mass", "m:image")]
        assert shown == ["[1.0, nan, 3.0]", "[nan, 2.0]", "[[nan, 2.0], [3.0, 4.0]]"]
        assert (seen.quality("m:row"), list(seen.bad_inputs)) == ("VALID", [])
        await deliver(node, seen, f'update m:table [{{"mass":[1],"total":{gap}}},{{}}]')
        assert seen.value("m:table") == '{"mass":[1],"total":null}'
        assert (seen.quality("m:table.mass"), seen.quality("m:table.total")) == ("VALID", "INVALID")


async def test_a_unit_one_level_up_is_kept():
    matrix = {"type": "matrix", "elementtype": "<f4", "maxlen": [2], "unit": "V"}
    pair = {"type": "tuple", "members": [DOUBLE, DOUBLE | {"unit": "s"}], "unit": "K"}
    module = {
        "value": parameter(ARRAY | {"unit": "mbar", "fmtstr": "%.2e"}),
        "ramp": parameter(DOUBLE | {"unit": "$/s"}),
        "pair": parameter(pair),
        "old": parameter(DOUBLE, unit="T"),
        "matrix": parameter(matrix),
    }
    async with talking_to(ScriptedNode(report(m=module))) as (_, seen):
        points = {point.name[2:]: point for point in seen.description.points if point.unit}
    assert {name: point.unit for name, point in points.items()} == {
        "value": "mbar",
        "ramp": "mbar/s",
        "pair.0": "K",
        "pair.1": "s",
        "old": "T",
        "matrix": "V",
    }
    assert points["value"].format == "%.2e"


async def test_an_uncertainty_gets_a_point_once_it_has_been_sent():
    module = {"value": parameter(DOUBLE | {"unit": "K"}), "row": parameter(ARRAY)}
    node = ScriptedNode(report(m=module), ['update m:value [4,{"e":0.5}]', "update m:row [[1]]"])
    async with talking_to(node) as (client, seen):
        units = {point.name: point.unit for point in seen.description.points}
        assert (units["m:value.uncertainty"], seen.value("m:value.uncertainty")) == ("K", 0.5)
        assert "m:row.uncertainty" not in units
        await deliver(node, seen, 'update m:row [[1,2],{"e":0.25}]')
        await seen.until(lambda: "m:row.uncertainty" in seen.readings)
        assert seen.value("m:row.uncertainty").tolist() == [0.25, 0.25]
        for line in ("update m:value [5,{}]", 'update m:value [5,{"e":"x"}]'):
            await deliver(node, seen, 'update m:value [4,{"e":1}]', line)
            assert (seen.value("m:value"), seen.quality("m:value.uncertainty")) == (5, "INVALID")
        await deliver(node, seen, 'update m:value [4,{"e":1}]', 'error_update m:value ["X","y"]')
        assert seen.quality("m:value.uncertainty") == "INVALID"

        node.writer.close()
        with pytest.raises(OSError):
            await seen.until(lambda: False)
        async with seen.following(client):
            await seen.until(lambda: seen.is_connected)
            assert seen.quality("m:row.uncertainty") == "INVALID"
