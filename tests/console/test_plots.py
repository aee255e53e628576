"""Plots, in Chromium against a real archiver and alarm handler."""

import csv
import re
import signal
import time
from itertools import groupby

import pytest
from playwright.sync_api import expect

from ska_elements.model import SimulationMode
from tests.console import devices
from tests.console.browser import browsing, downloaded, row, show
from tests.console.history import fill
from tests.console.serving import Console
from tests.devices.alarm_site import put, start_gauges, start_handler
from tests.devices.archive_site import ends_with, stored
from tests.harness import wait_until

pytestmark = pytest.mark.system

P, T, TYPES = "vac/gauge/a/p", "vac/gauge/a/t", "lab/test/types"
ROWS = 20_000


def heights(page):
    """What each line passes through, with None for a gap."""
    lines = page.evaluate("document.getElementById('chart')?.data ?? []")
    return [line["y"] for line in lines if line.get("meta") == "steps"]


def levels(page):
    return [[level for level, _ in groupby(line)] for line in heights(page)]


def drag(page, start, end):
    box = page.locator(".nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + start * box["width"], box["y"] + 40)
    page.mouse.down()
    page.mouse.move(box["x"] + end * box["width"], box["y"] + 40, steps=4)
    page.mouse.up()


def test_trends_are_joined_marked_zoomed_restored_and_exported(site, tmp_path):
    start_gauges(site, a="Gauge")
    url, start = f"sqlite://{tmp_path}/archive.sqlite", int(time.time()) - 2 * ROWS
    past = [n % 10 for n in range(ROWS)]
    past[10_007], past[10_020] = 99, None
    fill(url, site.full_name(T), start, 1, past)
    site.add("Archiver", "lab/elt/archiver", "archiver", Include=P, DatabaseUrl=url)
    archiver = site.start("archiver")
    _, handler = start_handler(site, f"tag=High;formula={P} > 8;priority=high;message=m")
    stored(url, P)
    wait_until(lambda: handler.alarmNormal)
    put(site, "a", p=10)
    wait_until(lambda: handler.alarmUnacknowledged)
    rise = time.time()
    for value in (10, None, 4):
        put(site, "a", p=value)
        stored(url, P, ends_with(value))
    console = Console(site)
    with browsing(console.address) as page:
        chart, notes = page.locator("#chart"), page.locator("#plot-notes")
        show(page, "plot", names=f"{P},no/such/device/x", at=rise, alarm="High")
        expect(chart.locator(".annotation-text")).to_contain_text(["High > 8", "◆ High"])
        expect(notes).to_contain_text("no/such/device/x is not an attribute")
        put(site, "a", p=6)
        wait_until(lambda: levels(page) == [[0, 10, None, 4, 6]])
        expect(chart.locator(".shapelayer path[style*='139, 31, 169']")).to_have_count(1)

        # A console that stood still does not know what held meanwhile.
        console.process.popen.send_signal(signal.SIGSTOP)
        hung = time.monotonic()
        put(site, "a", p=7)
        expect(page.locator("#lost")).to_be_visible()
        wait_until(lambda: time.monotonic() > hung + 6)
        console.process.popen.send_signal(signal.SIGCONT)
        wait_until(lambda: levels(page) == [[0, 10, None, 4, 6, None, 7]])

        show(page, "plot", names=T, since=start, until=start + ROWS - 1)
        wait_until(lambda: any(99 in line and None in line[:-2] for line in heights(page)))
        assert len(heights(page)[0]) < ROWS / 5
        drag(page, 0.49, 0.51)
        every_row = [5, 6, 99, 8, 9, *range(10), None, 1, 2]
        wait_until(lambda: str(every_row)[1:-1] in str(levels(page)))
        zoomed = levels(page)
        page.reload()
        wait_until(lambda: levels(page) == zoomed)
        page.locator("[data-title=Pan]").click()
        drag(page, 0.9, 0.1)
        wait_until(lambda: 99 not in levels(page)[0] and len(levels(page)[0]) > 350)
        page.go_back()
        wait_until(lambda: levels(page) == zoomed)
        page.go_back()
        wait_until(lambda: len(heights(page)[0]) > 1000)
        _, text = downloaded(page, page.get_by_text("Download CSV").click)
        rows = list(csv.DictReader(text.splitlines()))
        assert [float(each["value"]) if each["value"] else None for each in rows] == past
        assert rows[0]["time"] == time.strftime("%FT%T.000000Z", time.gmtime(start))

        archiver.kill()
        show(page, "device", name="vac/gauge/a", plot="p")
        expect(notes).to_contain_text("No history")
        wait_until(lambda: levels(page) == [[7]])
        page.get_by_text("Download CSV").click()
        expect(page.locator("#csv-failure")).to_contain_text("There is no CSV: lab/elt/archiver")


def test_overlays_labels_limits_arrays_and_a_stream_that_falls_silent(site):
    line = "lab/delay/line"
    site.add("DelayLineBridge", line, simulationMode=SimulationMode.TRUE)
    devices.start(site, types="Types")
    with browsing(Console(site).address) as page:
        chart = page.locator("#chart")
        show(page, "plot", span="5 s")
        for words, name in (("types lev", "level"), ("marked", "marked"), ("types stat", "State")):
            page.get_by_placeholder("Add an attribute").fill(words)
            page.locator("#found").get_by_text(f"{TYPES}/{name}", exact=True).click()
            expect(row(page, f"plotted {TYPES}/{name}")).to_be_visible()
        expect(chart.locator(".y2tick")).to_have_text(["<b>a</b>%{x}"])
        expect(chart.locator(".y3tick")).to_have_text(["ON"])
        expect(chart.locator(".ytitle")).to_have_text("<b>K")
        expect(chart.locator(".annotation-text")).to_contain_text(["warning 30", "max alarm 40"])

        def under_cursor():
            box = chart.locator(".nsewdrag").first.bounding_box()
            page.mouse.move(box["x"] + box["width"] - 40, box["y"] + 30)
            page.mouse.move(box["x"] + box["width"] - 20, box["y"] + 30)
            said = chart.locator(".hoverlayer .legendtext").all_text_contents()
            return sorted(each.partition(" : ")[2] for each in said)

        wait_until(lambda: under_cursor() == ["20 <b>K", "<b>a</b>%{x} <i>&amp;", "ON"])
        page.get_by_text("Overlaid").click()
        expect(chart.locator(".infolayer .legendtext")).to_have_count(3)
        row(page, f"plotted {TYPES}/marked").get_by_text("Remove").click()
        expect(chart.locator(".infolayer .legendtext")).to_have_count(2)

        show(page, "device", name=TYPES, plot="frame")
        expect(chart.locator(".heatmap-label")).to_have_text([str(n) for n in range(30)])
        row(page, "attribute wave").get_by_text("Plot").click()
        expect(chart.locator(".point")).to_have_count(3)
        assert downloaded(page, page.get_by_text("Download CSV").click)[1].split() == [*"152"]

        show(page, "device", name=line, find="TRLY1:DiffPos[]")
        row(page, "attribute TRLY1_DiffPos_stream").get_by_text("Plot").click()
        notes = page.locator("#plot-notes")
        expect(notes).to_contain_text("Sampled at 5000 Hz")
        wait_until(lambda: chart.evaluate("chart => chart.data?.[0].x[0] < -1.5"))
        site.proxy(line).SimulateFault("TRLY1 silence")
        expect(page.locator("#plotted")).to_contain_text("INVALID")
        expect(notes).to_contain_text("Its last sample")
        expect(chart.locator(".js-line").first).to_have_attribute("d", re.compile("(L[^L]*){100}"))
