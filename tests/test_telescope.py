"""The three facilities of tango_db/, each with a database of its own."""

import json
import re
import signal
from contextlib import ExitStack

import pytest
import tango
from tango import AttrQuality

from ska_elements.alarms.lifecycle import AlarmState
from ska_elements.model import AdminMode, HealthState, ObsState
from tests.devices.log_site import hears, records
from tests.devices.observing_site import do
from tests.facility.launched import Launched, children, is_gone
from tests.harness import PATIENCE, ROOT, wait_until

CENTRE, CSP = ROOT / "tango_db/ska-mid.yaml", ROOT / "tango_db/mid-csp.yaml"


def test_the_centre_names_nothing_of_an_element_but_its_master():
    named = {part.split("/")[3] for part in CENTRE.read_text().split("tango://")[1:]}
    assert {name.split()[0] for name in named} == {"master"}


def is_calm(alarm):
    return (alarm.value, alarm.quality) == (AlarmState.NORMAL, AttrQuality.ATTR_VALID)


@pytest.mark.forked
@pytest.mark.timeout(12 * PATIENCE)
@pytest.mark.system
def test_an_observation_a_fault_and_the_loss_of_an_element(tmp_path):
    with ExitStack() as stack:
        centre, dish, csp = (
            stack.enter_context(Launched(tmp_path / name)) for name in ("centre", "dish", "csp")
        )
        text = CENTRE.read_text().replace("127.0.0.1:10001", dish.tango_host)
        (tmp_path / CENTRE.name).write_text(text.replace("127.0.0.1:10002", csp.tango_host))
        centre_up = centre.launch("up", tmp_path / CENTRE.name)
        servers = children(centre_up)
        dish_up = dish.launch("up", ROOT / "tango_db/mid-d0001.yaml")
        # One subarray will do. The examples' own test runs all sixteen.
        text = re.sub(r"  mid_csp/\w+/(0[2-9]|1[0-6]):.*\n", "", CSP.read_text())
        (tmp_path / CSP.name).write_text(text)
        csp.launch("up", tmp_path / CSP.name, until="Ctrl-C")

        master, alarms, logger, models = (
            centre.proxy(f"ska_mid/tm/{name}")
            for name in ("master", "alarms", "logger", "telmodel")
        )
        health = centre.events("ska_mid/tm/master/healthState")
        warm = centre.events("ska_mid/tm/alarms/alarmDishReceiverWarm")
        csp_alarm = centre.events("ska_mid/tm/alarms/alarmCspInAlarm")

        def all_is_well():
            for device in (master, alarms, logger, models):
                wait_until(lambda d=device: d.healthState == HealthState.OK, what=device.name())
            for alarm in (warm, csp_alarm):
                alarm.wait(is_calm)

        def has_settled():
            # On a slow machine, a master is FAILED for long enough before its children start.
            if alarms.alarmCspInAlarm == AlarmState.RETURNED_TO_NORMAL:
                alarms.Ack(["CspInAlarm"])
            return is_calm(alarms.read_attribute("alarmCspInAlarm"))

        wait_until(lambda: master.healthState == HealthState.OK and has_settled())
        all_is_well()
        wait_until(lambda: all(models.elementTelModels))
        dish_model = tango.DeviceProxy(models.elementTelModels[0])
        jones = {"jonesReal": [[1, 0], [0, 1]], "jonesImaginary": [[0, 0.1], [-0.1, 0]]}
        dish_model.UpdateGroup(json.dumps({"group": "jones", "values": jones}))

        # An observation, from the masters' addresses alone.
        dish_master, csp_master = map(
            tango.DeviceProxy, master.get_property("Children")["Children"]
        )
        subarray = tango.DeviceProxy(wait_until(lambda: csp_master.elementSubarrayAddresses)[0])
        do(master, "On")
        do(dish_master, "SetBand", 1)
        subarray.adminMode = AdminMode.ONLINE
        do(subarray, "AssignResources", ["mid_csp_cbf/input/1"])
        do(subarray, "Configure", {"capabilities": {"Imaging": {"attenuation": 12}}})
        instrument = csp.proxy("mid_csp_cbf/input/1")
        wait_until(lambda: instrument.rx_attenuation == 12)
        do(subarray, "Scan", {})
        assert subarray.obsState == ObsState.SCANNING

        # An instrument's fault.
        receiver = dish.proxy("mid_d0001/receiver/1")
        receiver.sim_set(["rx.lna-temp", "30"])
        warm.wait_value(AlarmState.ALARM)
        health.wait_value(HealthState.DEGRADED)
        assert "mid_d0001/receiver/1 is DEGRADED" in " ".join(master.healthInfo)
        line = hears(logger, "DEGRADED", source="mid_d0001/receiver/1")
        assert (line["level"], line["via"]) == ("WARNING", [dish_master.elementLoggerAddress])
        wait_until(lambda: dish_model.band1LnaTemperature == 30)
        assert is_calm(csp_alarm.received[-1])
        receiver.sim_release([])
        alarms.Ack(["DishReceiverWarm"])
        dish.proxy("mid_d0001/elt/alarms").Ack(["LnaWarm"])
        all_is_well()

        # The dish loses power: its database and all of its servers.
        processes = children(dish_up).values()
        dish_up.stop(signal.SIGKILL)
        wait_until(lambda: all(map(is_gone, processes)))
        health.wait_value(HealthState.DEGRADED)
        warm.wait_quality(AttrQuality.ATTR_WARNING)
        wait_until(lambda: alarms.alarmInputFailure == AlarmState.ALARM)
        wait_until(lambda: "mid_d0001/elt/logger" in str(logger.healthInfo))
        instrument.sim_set(["rx.lna-temp", "30"])
        csp_alarm.wait_value(AlarmState.ALARM)
        hears(logger, "DEGRADED", source="mid_csp_cbf/input/1")
        instrument.sim_release([])
        alarms.Ack(["CspInAlarm"])
        csp.proxy("mid_csp/elt/alarms").Ack(["InputWarm"])
        do(subarray, "EndScan")
        do(subarray, "EndObservation")
        assert subarray.obsState == ObsState.IDLE

        dish.launch("up", ROOT / "tango_db/mid-d0001.yaml")
        # The band that was in use remembers its receiver, and stays in FAULT until it is reset.
        band = dish.proxy("mid_d0001/band/1")
        wait_until(lambda: band.obsState == ObsState.FAULT)
        wait_until(lambda: "mid_d0001/band/1 is FAILED" in " ".join(master.healthInfo))
        wait_until(lambda: dish.proxy("mid_d0001/receiver/1").connected)
        do(band, "Reset")
        all_is_well()
        dish_model = tango.DeviceProxy(models.elementTelModels[0])
        assert json.loads(dish_model.GetGroup("jones"))["values"] == jones
        dish.proxy("mid_d0001/receiver/2").sim_set(["rx.lna-temp", "30"])
        warm.wait_value(AlarmState.ALARM)
        hears(logger, "DEGRADED", source="mid_d0001/receiver/2")
        assert line in records(logger, source="mid_d0001/receiver/1")
        assert children(centre_up) == servers
