import json

from tests.devices.alarm_site import (
    ACKNOWLEDGED,
    ALARM,
    HANDLER,
    NORMAL,
    SUPPRESSED,
    VALID,
    WARNING,
    expect,
    put,
    start_gauges,
    start_handler,
)
from tests.harness import Site, wait_until


def test_a_central_handler_over_an_element_in_another_database(site, tmp_path):
    with Site(tmp_path / "element") as element:
        child = element.full_name(HANDLER)
        _, central = start_handler(
            site,
            f"tag=Vacuum;formula=any({child}/alarmVac*.alarm)",
            name="tm/alarm/1",
            server="central",
            SubAlarmHandlers=child,
        )
        assert central.subAlarmHandlers == (child,)
        expect(central, "InputFailure", ALARM)

        start_gauges(element, a="Gauge")
        process, handler = start_handler(element, "tag=Warm;formula=vac/gauge/a/t > 1")
        put(element, "a", t=2)
        expect(central, "El_alarm_1_Warm", SUPPRESSED, VALID)

        def at_element():
            return {
                row["tag"]: row["state_at_element"]
                for row in map(json.loads, central.elementAlarms)
            }

        wait_until(lambda: at_element().get("Warm") == "ALARM")
        assert f"{child}/Warm" in central.suppressedAlarms

        handler.Load("tag=VacLost;formula=vac/gauge/a/p > 1")
        expect(central, "Vacuum", NORMAL, VALID)
        put(element, "a", p=None)
        expect(central, "Vacuum", NORMAL, WARNING)
        put(element, "a", p=2)
        expect(central, "Vacuum", ALARM)
        handler.Ack(["VacLost"])
        expect(central, "El_alarm_1_VacLost", ACKNOWLEDGED)
        assert central.alarmVacuum == ALARM

        handler.Remove("Warm")
        wait_until(lambda: "alarmEl_alarm_1_Warm" not in central.get_attribute_list())
        central.Init()
        expect(central, "El_alarm_1_VacLost", ACKNOWLEDGED)
        process.kill()
        wait_until(lambda: f"child handler {child}" in "".join(central.healthInfo))
        wait_until(lambda: central.read_attribute("alarmEl_alarm_1_VacLost").value is None)
        assert central.alarmVacuum == ALARM
        wait_until(lambda: central.failedAlarms)
