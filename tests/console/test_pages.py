"""The overview, the device page and the logs, in Chromium against the real devices."""

import json
import re
import time

import pytest
from playwright.sync_api import expect
from tango import DevState

from ska_elements.alarms.wire import encoded
from ska_elements.model import AdminMode
from tests.console import devices
from tests.console.browser import browsing, check_layout, confirm, row, run, show
from tests.console.serving import Console
from tests.devices.log_site import start_logger

pytestmark = pytest.mark.system

MARKUP = "<script>alert(1)</script><b>&amp;"
RIG, SLOW, PLAIN, TYPES = (f"lab/test/{name}" for name in ("rig", "slow", "plain", "types"))


def test_the_overview_shows_the_tree_its_reasons_and_a_subarray_at_work(site, tmp_path):
    master, subarray = "lab/elt/master", "lab/subarray/1"
    site.add("ElementMaster", master, Children=[RIG, PLAIN, SLOW], Resources=SLOW)
    site.add("Slow", SLOW, Journal=tmp_path / "journal")
    site.add("Subarray", subarray, Actions=f"Configure call {SLOW} Do tune")
    site.add("Subarray", "lab/subarray/2", adminMode=AdminMode.OFFLINE)
    site.add("AlarmHandler", "lab/x/spare", "never", adminMode=AdminMode.NOT_FITTED)
    devices.start(site, rig="Rig", plain="Plain", types="Types")
    rig = site.proxy(RIG)
    with browsing(Console(site).address) as page:
        tree = [master, RIG, PLAIN, SLOW, subarray, "lab/subarray/2", TYPES, "lab/x/spare"]
        expect(page.locator("#tree a.name")).to_have_text(tree)
        expect(page.locator("#tree .depth1")).to_have_count(3)
        expect(page.get_by_text("Abnormal 0")).to_be_visible()
        expect(page.locator("#counts")).to_have_text("No alarm handler")
        expect(row(page, "device lab/subarray/2")).to_contain_text("adminMode is OFFLINE")
        expect(page.locator(".badge")).to_have_count(0)
        check_layout(page)

        site.proxy(PLAIN).SetState("FAULT")
        rig.SetHealth("DEGRADED")
        expect(row(page, f"device {PLAIN}").locator(".badge")).to_have_text("FAULT")
        expect(row(page, f"device {master}")).to_contain_text(f"{RIG} is DEGRADED: told to be")
        rig.adminMode = AdminMode.MAINTENANCE
        expect(page.locator("#maintained")).to_contain_text(f"out of service for {RIG}")
        page.get_by_text("Abnormal").click()
        expect(page.locator("#tree a.name")).to_have_text([master, RIG, PLAIN])

        show(page, "device", name=subarray)
        assert run(page, "AssignResources", value=SLOW).startswith("Done.")
        (tmp_path / "journal.fail.slow").touch()
        show(page, "device", name=SLOW)
        assert run(page, "Off") == f"{SLOW}: FAILED: it is stuck"
        (tmp_path / "journal.fail.slow").rename(tmp_path / "journal.hold.slow")
        show(page, "device", name=subarray)
        assert run(page, "Configure", until="^Running", value="{}")
        show(page, "overview")
        card = row(page, f"subarray {subarray}")
        expect(page.locator(".card")).to_have_count(2)
        expect(card).to_have_text(re.compile(r"CONFIGURING.*\s[0-9]{1,2}% configured", re.DOTALL))
        (tmp_path / "journal.hold.slow").unlink()
        expect(card).to_have_text(re.compile(r"READY.*100% configured", re.DOTALL))

        site.add("Plain", "lab/test/new", "later")
        expect(row(page, "device lab/test/new")).to_contain_text("it is not running")


def test_one_of_ten_thousand_attributes_is_found_and_a_write_needs_confirming(site):
    devices.start(site, "wide", wide="Wide", plain="Plain", types="Types")
    with browsing(Console(site).address) as page:
        show(page, "device", name="lab/test/wide")
        expect(page.locator("#attributes .pager")).to_contain_text("1–50 of 10,002")
        page.get_by_role("searchbox").fill("Rack98. slot-76")
        expect(page.locator("#values .value")).to_have_text([str(2 * 9876)])
        expect(row(page, "attribute a9876")).to_contain_text("polled")

        show(page, "device", name=PLAIN)
        expect(page.get_by_role("searchbox")).to_have_value("")
        value = row(page, "attribute value")
        expect(value.locator(".value")).to_have_text("1")
        value.get_by_role("button", name="Write").click()
        expect(page.locator("#note")).to_have_text("It reads 1")
        check_layout(page)
        page.locator("[name=value]").fill("8")
        page.get_by_role("button", name="Cancel").click()
        page.get_by_role("button", name="Off").click()
        page.keyboard.press("Enter")
        value.get_by_role("button", name="Write").click()
        confirm(page, value="1,5")
        expect(page.locator("output")).to_contain_text('"1,5" is not a number')
        assert (site.proxy(PLAIN).value, site.proxy(PLAIN).state()) == (1, DevState.ON)
        confirm(page, value="1e-6")
        expect(value.locator(".value")).to_have_text("1e-06")


def test_logs_are_followed_filtered_and_paused_and_text_stays_text(site):
    server, logger = start_logger(site)
    devices.start(site, rig="Rig")
    rig = site.proxy(RIG)
    with browsing(Console(site).address) as page:
        point = {"name": "x", "dtype": "string", "unit": MARKUP, "description": f'"{MARKUP}'}
        rig.Define(json.dumps([point]))
        rig.Set(json.dumps(["x", MARKUP, "WARNING"]))
        show(page, "device", name=RIG)
        cells = row(page, "attribute x").locator("td")
        expect(cells).to_contain_text([f"{MARKUP} {MARKUP}", "WARNING"])

        page.get_by_text("Its logs").click()
        messages = page.locator("#records .lines")
        rig.Log(f"first {MARKUP}\x1b")
        expect(messages.first).to_have_text(f"first {MARKUP}\\x1b")
        expect(page.locator("main b, main script")).to_have_count(0)
        check_layout(page)
        page.get_by_text("Pause").click()
        expect(page.get_by_text("PAUSED AT")).to_be_visible()
        rig.Log("second")
        page.get_by_placeholder("Text").fill("SECOND")
        expect(page.locator("#records")).to_contain_text("no such records")
        page.get_by_text("Follow").click()
        expect(messages).to_have_text(["second"])
        page.get_by_text("Error and up").click()
        expect(page.locator("#records")).to_contain_text("no such records")

        logger.Log([str(time.time() * 1000), "INFO", RIG, encoded("Łukasz measured 5 Ω"), "", ""])
        same_time = [(f"line {n}", f"lab/katcp/rec{10 if n % 9 == 0 else 1}") for n in range(450)]
        logger.Log([x for text, by in same_time for x in ("1.7e12", "INFO", by, text, "", "")])
        show(page, "logs", source="katcp/rec*")
        for newest in (449, 249):
            expect(messages.first).to_have_text(f"line {newest}")
            expect(messages.last).to_have_text(f"line {newest - 199}")
            page.get_by_text("Older").click()
        expect(messages).to_have_count(50)
        expect(page.get_by_text("Older")).not_to_have_attribute("href", re.compile("."))
        show(page, "logs", source="lab/katcp/rec1", find="line 44")
        expect(messages).to_have_text([f"line {n}" for n in (*range(449, 441, -1), 440, 44)])

        server.kill()
        expect(page.locator("main")).to_contain_text("NOT UPDATED")
        site.start("logger")
        show(page, "logs", find="łukasz", since="1h")
        expect(messages).to_have_text(["Łukasz measured 5 Ω"])
