"""Whole values, writes, long-running commands and the subarray's page, in Chromium."""

import json
import re

import pytest
import tango
from playwright.sync_api import expect

from ska_elements.model import AdminMode
from tests.console import devices
from tests.console.browser import browsing, check_layout, confirm, downloaded, row, run, show
from tests.console.serving import Console
from tests.harness import wait_until

pytestmark = pytest.mark.system

RIG, SLOW, TYPES = "lab/test/rig", "lab/test/slow", "lab/test/types"
OURS, SKAS = "lab/subarray/1", "lab/subarray/2"


def press(page, name):
    page.locator("main").get_by_role("button", name=name, exact=True).click()


def test_values_open_whole_and_subarrays_of_both_kinds_are_driven_by_forms(site, tmp_path):
    site.add("ElementMaster", "lab/elt/master", Children=SLOW, Resources=SLOW)
    site.add("Slow", SLOW, Journal=tmp_path / "journal")
    fields = ['gain = {"type": "number", "maximum": 9}', 'band = {"enum": ["L", "<b>S"]}']
    fields += ['beam = {"type": "object", "properties": {"id": {"type": "integer"}}}']
    actions = f"Configure call {SLOW} Do tune"
    site.add("Subarray", OURS, Actions=actions, ConfigureFields=fields, adminMode=AdminMode.OFFLINE)
    site.add("ElementSubarray", SKAS)
    devices.start(site, types="Types", rig="Rig")
    with browsing(Console(site).address) as page:
        output, allowed = page.locator("output"), page.locator("#allowed button")
        show(page, "device", name=TYPES)
        expect(row(page, "attribute startTime")).to_contain_text("2023-11-14 22:13:20.500 UTC")
        row(page, "attribute gain").get_by_text("Write").click()
        expect(page.locator("#field")).to_have_text("New value in dB, from 0 to 31.5")
        confirm(page, value="1000")
        expect(output).to_contain_text("1000 is out of range: it must be from 0 to 31.5")
        page.keyboard.press("Escape")
        row(page, "attribute frame").get_by_text("Write").click()
        confirm(page, value="[[1, 0], [0, 0.123456789012]]")
        expect(row(page, "attribute frame").locator(".value")).to_have_text("1, 0 0, 0.1234568")
        row(page, "attribute frame").get_by_text("frame").click()
        expect(page.locator(".grid td")).to_have_text(["1", "0", "0", "0.123456789012"])
        site.proxy(TYPES).wave = range(8)
        show(page, "device", name=TYPES)
        row(page, "attribute wave").get_by_text("Open").click()
        expect(page.locator(".grid td")).to_have_text([*"01234567"])

        site.proxy(RIG).storageLoggingLevel = "DEBUG"
        site.proxy(RIG).Log("for the file")
        show(page, "device", name=RIG)
        press(page, "GetLogFile")
        name, text = downloaded(page, lambda: confirm(page, value="0"))
        assert name == "lab-test-rig-GetLogFile-0.log" and "for the file\n" in text
        page.keyboard.press("Escape")
        show(page, "value", name=f"{OURS}/configureSchema")
        laid_out = json.dumps(json.loads(site.proxy(OURS).configureSchema), indent=2)
        expect(page.locator(".code")).to_have_js_property("textContent", laid_out)

        show(page, "subarray", name=SKAS)
        expect(page.locator("#observing .large")).to_have_text("EMPTY")
        expect(allowed).to_have_text(["AssignResources", "Standby", "Off"])
        assign(page)
        assert run(page, "ReleaseAllResources").startswith("Done.")

        show(page, "subarray", name=OURS)
        expect(allowed).to_have_text(["Set ONLINE"])
        allowed.click()
        confirm(page)
        expect(allowed).to_have_text(["AssignResources", "Configure", "Abort"])
        for command in ("AssignResources", "ReleaseResources"):
            for name, nothing in ((OURS, []), (SKAS, '{"resources": []}')):
                with pytest.raises(tango.DevFailed, match="name at least one device"):
                    site.proxy(name).command_inout(command, nothing)
        assign(page)
        (hold := tmp_path / "journal.hold.slow").touch()
        press(page, "Configure")
        page.get_by_label("gain").fill("2.5")
        page.get_by_label("band").select_option("<b>S")
        page.get_by_label("beam").check()
        page.locator("fieldset fieldset").get_by_label(re.compile("^id")).fill(str(2**60 + 1))
        confirm(page)
        expect(output).to_have_text(re.compile("^Running"))
        expect(page.locator("#following progress")).to_be_visible()
        expect(allowed).to_have_text(["Abort"])
        hold.unlink()
        expect(output).to_have_text("Done. Configure completed")
        page.keyboard.press("Escape")
        wanted = {"gain": 2.5, "band": "<b>S", "beam": {"id": 2**60 + 1}}
        assert json.loads(site.proxy(OURS).currentConfiguration) == wanted
        expect(page.locator("#configuration")).to_contain_text('"band": "<b>S"')

        hold.touch()
        press(page, "Configure")
        expect(page.get_by_label("gain")).to_have_value("2.5")
        page.get_by_label("gain").fill("10")
        confirm(page)
        expect(output).to_contain_text(re.compile("gain.*9"))
        page.get_by_label("gain").fill("3")
        confirm(page)
        page.locator("#following button").click()
        expect(page.locator("dialog h2")).to_have_text(f"Cancel Configure on {OURS}")
        confirm(page)
        expect(output).to_contain_text("Done.")
        page.keyboard.press("Escape")
        hold.unlink()
        ended = ["Configure ABORTED", "Configure COMPLETED", "AssignResources COMPLETED"]
        expect(page.locator("#runs tr")).to_contain_text(ended)
        show(page, "device", name=OURS)
        given = [json.loads(line)["name"] for line in site.proxy(OURS).lrcFinished]
        expect(page.locator("#runs td:nth-child(2)")).to_have_text(given[::-1][:5])
        check_layout(page)


def assign(page):
    # The form is made at the click, from the free resources that the page has heard of by then.
    button = page.locator("#allowed").get_by_role("button", name="AssignResources")
    wait_until(lambda: SLOW in button.evaluate("button => button.outerHTML"))
    press(page, "AssignResources")
    page.get_by_label(SLOW).check()
    confirm(page)
    expect(page.locator("output")).to_contain_text("Done.")
    page.keyboard.press("Escape")
    expect(page.locator("#resources a")).to_have_text([SLOW])
