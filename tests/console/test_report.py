"""The report of a live facility, in Chromium and on the command line."""

import json
import re
import time

import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from ska_elements.cli import main
from ska_elements.model import AdminMode, SimulationMode
from tests.console.browser import browsing
from tests.console.serving import Console
from tests.devices.alarm_site import start_handler
from tests.harness import wait_until

pytestmark = pytest.mark.system

RECEIVER, SUBARRAY = "lab/rx/1", "lab/subarray/1"
MARKUP = "<img src=x onerror=alert(1)>"


def test_a_night_is_reported_printed_and_saved(site, tmp_path):
    began = time.time()
    site.add("KatcpBridge", RECEIVER, "one", simulationMode=SimulationMode.TRUE)
    site.add("KatcpBridge", "lab/rx/never", "never")
    site.add("Subarray", SUBARRAY, "one", SubID=1)
    site.add("Archiver", "lab/elt/archiver", "one", Include="*/*/*")
    protected = f"protect=call {RECEIVER} mode standby;safe_when={RECEIVER}/mode != operate"
    server, handler = start_handler(
        site, f"tag=Warm;formula={RECEIVER}/rx_lna_temp > 0;{protected};protect_if_blind=false"
    )
    console = Console(site)

    def report(*options, status=0):
        result = CliRunner().invoke(main, ["report", "--since", str(began), *options])
        assert result.exit_code == status, result.output
        return result.stdout

    def seconds():
        devices = json.loads(report(RECEIVER, "--json"))["availability"]
        return devices[0]["seconds"]

    wait_until(lambda: "Warm" in (handler.alarmUnacknowledged or ()) and seconds()["available"])
    handler.Ack(["Warm", "user=night shift", f"comment={MARKUP}"])
    made = json.loads(report("--json", "--since", str(time.time())))
    standing = {each["tag"]: each for each in made["alarms"][0]["annunciations"]}
    assert standing["Warm"]["by"] == "night shift"
    wait_until(lambda: json.loads(report("--json"))["alarms"][0]["protections"][0]["confirmed"])
    site.proxy(SUBARRAY).AssignResources([RECEIVER])
    wait_until(lambda: "AssignResources" in report(SUBARRAY))
    site.proxy(RECEIVER).adminMode = AdminMode.OFFLINE
    wait_until(lambda: seconds()["out of service"])

    with browsing(console.address) as live:
        with live.expect_popup() as opened:
            live.locator("nav").get_by_text("Report").click()
        page = opened.value
        page.get_by_label("From").fill("teatime")
        page.get_by_role("button", name="Show").click()
        expect(page.get_by_role("alert")).to_contain_text('"teatime" is not a time')
        page.get_by_label("From").fill(f"{began:.0f}")
        page.get_by_role("button", name="Show").click()

        def row(table, text):
            return page.get_by_label(table, exact=True).locator("tr", has_text=text).first

        expect(row("Availability", RECEIVER)).to_contain_text("(simulated)")
        expect(row("Availability", "lab/rx/never").locator("td").nth(1)).to_have_text("not known")
        expect(page.locator("main")).not_to_contain_text(re.compile("dserver|sys/"))
        expect(row("Downtime", "adminMode is OFFLINE")).to_contain_text(RECEIVER)
        expect(row("Observations", SUBARRAY)).to_be_visible()
        expect(row("Annunciations", "Warm")).to_contain_text("night shift")
        expect(row("Protections", "Warm")).not_to_contain_text("not confirmed")
        expect(row("Operators' actions", "night shift")).to_contain_text(MARKUP)
        expect(page.locator("img")).to_have_count(0)
        for width in (900, 1280, 1920):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            page.screenshot(path=tmp_path / f"{width}.png", full_page=True)
        with page.expect_download() as download:
            page.get_by_role("button", name="Save as a file").click()
        download.value.save_as(file := tmp_path / "saved.html")
        page.emulate_media(media="print")
        expect(page.locator("form")).to_be_hidden()  # So the policy has let the style through.

        server.stop()
        page.reload()
        expect(page.get_by_role("alert").first).to_contain_text("could not be read")
        expect(page.get_by_label("Alarms", exact=True)).to_contain_text("Not known.")
        assert "%" not in report(status=1)
        page.goto(file.as_uri())
        expect(row("Annunciations", "Warm")).to_contain_text("night shift")
        expect(page.locator("table").first).to_have_css("border-collapse", "collapse")
