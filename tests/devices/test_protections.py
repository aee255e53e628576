"""Protections and alarm commands, with a real bridge to an aiokatcp dish."""

import json
import signal
import sys

from ska_elements.model import AdminMode, HealthState
from tests.devices.alarm_site import (
    ALARM,
    HANDLER,
    NORMAL,
    RETURNED,
    VALID,
    expect,
    journal,
    put,
    start_gauges,
    start_handler,
)
from tests.harness import BIN, free_port, wait_until

DISH = "obs/ap/1"
STOW = f"protect=call {DISH} stow;safe_when={DISH}/mode == stow"


def add_dish(site):
    """Start the bridge, and give it with a function that starts its instrument."""
    port = free_port()
    # It reads MAINTENANCE until someone chooses a mode, and must be stowed all the same.
    site.add("KatcpBridge", DISH, "dish", Host="127.0.0.1", Port=port, adminMode=None)
    site.start("dish")

    def start():
        process = site.run([sys.executable, "-m", "tests.peers.stowing", port])
        process.wait_for("listening")
        return process

    return site.proxy(DISH), start


def protection(handler, tag="Wind"):
    return next(row for row in map(json.loads, handler.protections) if row["tag"] == tag)


def reaches(handler, state, tag="Wind"):
    wait_until(lambda: protection(handler, tag)["state"] == state)


def says(handler, text):
    wait_until(lambda: text in "\n".join(handler.healthInfo or ()))


def stows_again(dish):
    before = dish.stow_heard
    dish.track([])
    wait_until(lambda: dish.stow_heard > before and dish.mode.name == "stow")


def test_a_dish_is_stowed_across_a_lost_link_a_restart_and_a_new_pointing(site):
    start_gauges(site, a="Gauge")
    dish, start_instrument = add_dish(site)
    process, handler = start_handler(
        site, f"tag=Wind;formula=vac/gauge/a/p > 15;{STOW};safe_within=1"
    )
    expect(handler, "Wind", NORMAL, VALID)

    put(site, "a", p=20)
    expect(handler, "ProtectionFailure", ALARM)
    reaches(handler, "FAILED")
    for arguments in (["list"], ["protections"]):
        shown = site.run([BIN / "ska-elements", "alarms", *arguments])
        shown.wait_for("FAILED")
    instrument = start_instrument()
    reaches(handler, "SAFE")
    assert dish.mode.name == "stow"
    expect(handler, "ProtectionFailure", RETURNED)
    wait_until(lambda: handler.healthState == HealthState.OK)

    handler.Shelve(["Wind"])
    stows_again(dish)
    process.kill()
    dish.track(["1"])
    site.start()
    handler = site.proxy(HANDLER)
    says(handler, "the drive is jammed")
    stows_again(dish)

    dish.adminMode = AdminMode.MAINTENANCE
    says(handler, "stow is not sent while it is MAINTENANCE")
    dish.adminMode = AdminMode.ONLINE
    reaches(handler, "SAFE")
    handler.adminMode = AdminMode.OFFLINE
    reaches(handler, "PAUSED")
    handler.adminMode = AdminMode.ONLINE
    reaches(handler, "SAFE")

    handler.Disable("Wind")
    says(handler, "protection Wind is disabled")
    put(site, "a", p=0)
    wait_until(lambda: not json.loads(handler.GetAlarmData("Wind"))["active"])
    handler.Enable("Wind")
    reaches(handler, "ARMED")
    instrument.kill()
    says(handler, "protection Wind: safe_when is blind")
    events = {entry["event"].removeprefix("protection ") for entry in journal(handler, limit=999)}
    assert events >= {"triggered", "actions failed", "failed", "actions done", "confirmed", "lost"}


def test_commands_targets_and_a_hung_device(site):
    start_gauges(site, a="Gauge")
    hung = start_gauges(site, "h", b="Gauge")
    dish, start_instrument = add_dish(site)
    start_instrument()
    wind = "formula=vac/gauge/a/p > 15"
    _, handler = start_handler(
        site,
        f"tag=Horn;{wind};on_command={DISH}/horn;off_command={DISH}/horn 10",
        f"tag=Long;{wind};on_command={DISH}/StartOperation break-down",
        f"tag=Typo;formula=0;on_command={DISH}/stwo;protect=write vac/gauge/a p 1",
        f"tag=Hung;{wind};protect=call vac/gauge/b Close",
        f"tag=Wind;{wind};protect=call obs/ap/* StartOperation stow then "
        f"wait {DISH}/mode == stow within 30s then call vac/gauge/a Tell stowed",
    )
    says(handler, f"Typo: {DISH}: there is no command stwo; did you mean")
    says(handler, "Typo: vac/gauge/a: p cannot be written")
    handler.Remove("Typo")
    expect(handler, "Wind", NORMAL, VALID)
    wait_until(lambda: handler.healthState == HealthState.OK)

    hung.send(signal.SIGSTOP)
    put(site, "a", p=20)
    reaches(handler, "SAFE")
    assert list(site.proxy("vac/gauge/a").Calls()) == ["stowed"]
    wait_until(lambda: protection(handler, "Hung")["failure"])
    gave_up = next(
        e["time"] for e in journal(handler, tag="Hung") if e["event"] == "actions failed"
    )
    assert dish.stow_heard < gave_up
    hung.send(signal.SIGCONT)
    reaches(handler, "SAFE", "Hung")

    put(site, "a", p=0)
    wait_until(lambda: dish.horns == 11)
    says(handler, "it broke down")
    (ended,) = [each for each in journal(handler, tag="Long") if "command" in each["event"]]
    assert (ended["event"], handler.failedCommands) == ("command failed", 1)
    assert "FAILED" in ended["detail"]
