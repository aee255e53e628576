"""Sound, notifications, the journal's filters and a telescope's flood, in Chromium."""

import re
import sqlite3
from urllib.parse import parse_qs

import pytest
from playwright.sync_api import expect

from tests.console.browser import browsing, check_layout, confirm, row, show
from tests.console.serving import Console
from tests.devices.alarm_site import HANDLER, LOOPBACK, journal, put, start_gauges, start_handler
from tests.harness import free_port, wait_until
from tests.mail import Hook

pytestmark = pytest.mark.system

# Passes whatever goes to the loudspeaker through a meter.
METER = """
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (to) {
  window.meter ??= new AnalyserNode(this.context, { fftSize: 32768 });
  connect.call(this, window.meter);
  return connect.call(this, to);
};
window.isLoud = () => {
  const samples = new Float32Array(32768);
  window.meter.getFloatTimeDomainData(samples);
  return samples.some((sample) => sample > 0.1);
};
"""


def test_an_alarm_sounds_tells_its_story_and_is_found_in_the_journal(site):
    start_gauges(site, a="Gauge")
    with Hook() as hook:
        server, handler = start_handler(
            site,
            "tag=Warm;formula=vac/gauge/a/t > 1;priority=high;response=Restart the cryocooler",
            "tag=Sick;formula=vac/gauge/a/healthState == FAILED;priority=high",
            "tag=Old;formula=vac/gauge/a/healthState == FAILED;priority=low",
            "tag=Hidden;formula=vac/gauge/a/t > 1;suppress=Warm",
            Notify=[
                f"to=json://127.0.0.1:{hook.port}/;name=duty phone",
                f"to=json://127.0.0.1:{free_port()}/;name=pager;tag=Sick",
            ],
        )
        console = Console(site)
        with browsing(console.address, before=METER) as page:
            counts, sound = page.locator("#counts"), page.locator("#sound")
            tags, warm = page.locator("#list .name.strong"), row(page, f"alarm {HANDLER} Warm")

            def hears(is_loud=True):
                wait_until(lambda: page.evaluate("isLoud()") == is_loud)

            expect(counts).to_have_text("No alarms")
            expect(sound).to_have_text("Sound blocked")
            page.locator("nav").get_by_text("Alarms").click()
            expect(sound).to_have_text("Sound on")
            put(site, "a", t=2.5)
            hears()
            sound.click()
            expect(sound).to_have_text("Silenced")
            hears(False)
            put(site, "a", t=3, healthState=2)
            expect(sound).to_have_text("Silence")
            hears()
            expect(warm).to_contain_text("Notified: duty phone at")
            expect(row(page, f"alarm {HANDLER} Sick")).to_contain_text("healthstate = FAILED")
            expect(page.locator("#alarms")).to_contain_text("cannot reach pager")
            for words in ("CRYOCOOLER", "2.5 duty unacknowledged"):
                page.get_by_role("searchbox").fill(words)
                expect(tags).to_have_text(["Warm"])
            trend = parse_qs(warm.get_by_text("Trend").get_attribute("href")[1:])
            assert (trend["names"], trend["alarm"]) == (["vac/gauge/a/t"], ["Warm"])
            rose = journal(handler, tag="Warm", event="rise")[0]["inputs"]["vac/gauge/a/t"]["time"]
            assert float(trend["at"][0]) == pytest.approx(rose, abs=0.01)
            warm.get_by_text("Trend").click()
            expect(page.locator("main")).to_contain_text("vac/gauge/a/t")
            expect(page.locator("nav [aria-current]")).to_have_text("Plot")
            counts.get_by_text("1 suppressed").click()
            expect(tags).to_have_text(["Hidden"])

            counts.get_by_text("3 unacknowledged").click()
            expect(tags).to_have_count(3)
            page.get_by_role("button", name="Acknowledge page").click()
            handler.Remove("Old")
            confirm(page, user="Łukasz", comment="100% sure")
            expect(page.locator("output")).to_have_text(re.compile(r"Done.\s+Old: there is no"))
            page.keyboard.press("Escape")
            expect(sound).to_have_text("Sound on")

            counts.get_by_text("NOTIFICATIONS FAIL").click()
            expect(page.locator("#notifications")).to_contain_text("FAILS pager")
            check_layout(page)
            page.get_by_role("button", name="Mute").click()
            confirm(page, value="2h")
            expect(counts).to_contain_text("NOTIFICATIONS MUTED")
            show(page, "alarms")
            page.get_by_role("button", name="Unmute").click()
            confirm(page)
            expect(counts).not_to_contain_text("MUTED")

            server.kill()
            expect(sound).to_have_text("Silence")
            site.start("one")
            expect(sound).to_have_text("Sound on")
            for text in ("Tripped by: vac/gauge/a/t = 2.5", "Notified: duty phone at"):
                expect(warm).to_contain_text(text)

            events = page.locator("#entries td:nth-child(4)")
            for filters, found in (
                ({"user": "łukasz"}, ["ack", "ack"]),
                ({"find": "0% WARM", "since": "1h"}, ["ack"]),
                ({"user": "night"}, ["unmute", "mute"]),
                ({"until": "1h ago"}, []),
            ):
                show(page, "journal", **filters)
                expect(events).to_have_text(found)
            expect(page.locator("#entries")).to_contain_text("no such entries")
            page.get_by_text("Clear the filters").click()
            page.get_by_label("Event").select_option("remove")
            expect(events).to_have_text(["remove"])
            page.get_by_placeholder("Since").fill("teatime")
            expect(page.locator(".notice")).to_contain_text('"teatime" is not a time')

            show(page, "journal")
            expect(page.get_by_label("Event")).to_have_value("")
            rival = sqlite3.connect(next(site.folder.rglob("*.alarms.sqlite")), timeout=30)
            rival.execute("BEGIN IMMEDIATE")
            put(site, "a", t=0)
            expect(page.locator("#journal")).to_contain_text("NOT BEING WRITTEN")
            rival.close()
            expect(page.locator("#journal")).not_to_contain_text("NOT BEING WRITTEN")

            expect(sound).to_have_text("Sound on")
            console.process.kill()
            hears()
            sound.click()
            hears(False)


def test_a_flood_in_197_dishes_is_grouped_and_leaves_the_devices_on_the_screen(site):
    dishes = [f"mid_d{number:04}" for number in range(1, 198)]
    for dish in dishes:
        site.add("Gauge", f"{dish}/vac/gauge", "alarm_source/g", adminMode=None)
    site.start("g", module="tests.devices.alarm_source", env=LOOPBACK)
    rules = [
        f"tag={dish}_{kind};formula={dish}/vac/gauge/p < 1;group={kind};message={'Long. ' * 150};"
        f"priority={'high' if (dish, kind) == (dishes[150], 'vacuum') else 'low'}"
        for dish in dishes
        for kind in ("vacuum", "cryo")
    ]
    start_handler(site, *rules, InputFailureDelay=600)
    with browsing(Console(site, "--include", "mid_d000*").address) as page:
        expect(page.locator("#top")).to_contain_text("394 unacknowledged")
        expect(page.locator("#elements .tile").first).to_contain_text(dishes[150])
        expect(page.locator("#tree tbody tr").nth(2)).to_be_in_viewport()
        row(page, f"element {dishes[3]}").click()
        expect(page.locator("#tree a.name")).to_have_text([f"{dishes[3]}/vac/gauge"])
        page.get_by_text("Alarms by element").click()
        tiles, tags = page.locator("#groups .tile"), page.locator("#list .name.strong")
        expect(tiles).to_have_count(197)
        expect(tiles.first.locator(".badge")).to_have_text(["1", "1"])
        tiles.first.click()
        expect(tags).to_have_text([f"{dishes[150]}_vacuum", f"{dishes[150]}_cryo"])
        check_layout(page)
        show(page, "alarms", by="group")
        expect(tiles).to_have_text([re.compile(r"vacuum\s*1\s*196"), re.compile(r"cryo\s*197")])
