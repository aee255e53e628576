"""Whatever is lost, and however, nothing stale looks good."""

import re
import signal

import pytest
from playwright.sync_api import expect

from ska_elements.model import AdminMode, ControlMode
from tests.console import devices
from tests.console.browser import browsing, confirm, row, show
from tests.console.serving import TOKEN, Console
from tests.harness import BIN, Site, free_port
from tests.hosts import hosts, ip

pytestmark = pytest.mark.system

BRIDGE, RIG = "lab/katcp/receiver", "lab/test/rig"


def test_a_killed_instrument_and_a_hung_or_killed_server_go_stale(site):
    port = free_port()
    instrument = site.run([BIN / "ska-elements", "sim", "katcp", "--port", port])
    instrument.wait_for("listening")
    site.add("KatcpBridge", BRIDGE, Host="127.0.0.1", Port=port, AllowRestart=True)
    site.add("KatcpBridge", "lab/katcp/spare", "never", adminMode=AdminMode.NOT_FITTED)
    server = site.start()
    with browsing(Console(site).address) as page:
        banners, temperature = page.locator("#top .banner"), row(page, "attribute rx_lna_temp")
        state = row(page, "attribute State")
        expect(row(page, "device lab/katcp/spare")).to_contain_text("not running")
        show(page, "device", name=BRIDGE, plot="rx_lna_temp")
        expect(temperature).to_have_text(re.compile(r"[0-9.]+\s+K\s+VALID\s+[0-9]+ s"))
        expect(banners).to_have_count(0)
        commands = page.locator("#commands")
        expect(commands.get_by_text("restart", exact=True)).to_be_visible()
        expect(commands.get_by_text("halt", exact=True)).to_have_count(0)
        pieces = page.locator("#chart .trace").first.locator(".js-line")
        expect(pieces.first).to_be_attached()

        server.send(signal.SIGSTOP)
        expect(banners).to_contain_text([re.compile(f"Out of contact\\s+{BRIDGE}")])
        expect(temperature).to_contain_text("INVALID")
        expect(page.locator("#values .value")).to_have_count(0)
        server.send(signal.SIGCONT)
        expect(temperature.locator(".value")).to_be_visible()
        expect(banners).to_have_count(0)
        expect(pieces.nth(1)).to_be_attached()

        instrument.kill()
        expect(banners).to_contain_text(["No contact with the instrument"])
        expect(temperature).to_contain_text("INVALID")
        expect(temperature.locator(".value")).to_have_count(0)
        expect(page.locator("#plotted")).to_contain_text("INVALID")

        show(page, "device", name=BRIDGE, find="state")
        expect(state).to_contain_text("UNKNOWN")
        server.kill()
        expect(state).to_contain_text("INVALID")
        show(page, "overview")
        expect(row(page, f"device {BRIDGE}")).to_contain_text("NO CONTACT")
        expect(row(page, f"device {BRIDGE}")).not_to_contain_text("ONLINE")
        site.database_process.kill()
        expect(banners.last).to_contain_text("The device list is not being updated")


def test_the_page_says_when_its_server_hangs_or_dies_or_a_device_is_stuck(site):
    devices.start(site, plain="Plain", rig="Rig")
    console, plain = Console(site), site.proxy("lab/test/plain")
    with browsing(console.address) as page:
        banner, value = page.locator("#lost"), row(page, "attribute value").locator(".value")
        show(page, "device", name="lab/test/plain")
        row(page, "attribute value").get_by_role("button", name="Write").click()
        console.process.send(signal.SIGSTOP)
        expect(banner).to_be_visible()
        expect(banner).to_contain_text("s old. Do not rely on it.")
        expect(page).to_have_title("NO CONTACT")
        expect(value).to_have_css("text-decoration-line", "line-through")
        confirm(page, value="7")
        expect(page.locator("output")).to_contain_text("Nothing was sent")
        page.keyboard.press("Escape")
        console.process.send(signal.SIGCONT)
        expect(banner).to_be_hidden()
        assert plain.value == 1

        console.process.kill()
        expect(banner).to_be_visible()
        plain.value = 2
        console.start()
        expect(value).to_have_text("2")
        expect(banner).to_be_hidden()

        show(page, "device", name=RIG)
        expect(row(page, "attribute level").locator(".value")).to_have_text("0")
        site.proxy(RIG).command_inout_asynch("Hog", 600.0, True)
        expect(page.locator("#top .banner")).to_contain_text("Out of contact")
        expect(row(page, "attribute level")).to_contain_text("INVALID")


@pytest.mark.forked
def test_a_browser_on_another_host_needs_the_token_obeys_local_and_sees_a_cut_cable(tmp_path):
    with hosts(2) as (near, far), Site(tmp_path, host=near.address) as site:
        # The device and its consoles share a host, on which the browser is not.
        endpoint = {"ORBendPoint": f"giop:tcp:{far.address}:{free_port()}"}
        devices.start(site, options={"prefix": far.prefix, "env": endpoint}, rig="Rig")
        rig, there = site.proxy(RIG), {"host": far.address, "prefix": far.prefix}
        public = Console(site, **there)
        assert "read-only" in public.process.output
        assert public.act("write", RIG, "plain", "1")[0] == 403
        with browsing(public.address) as page:
            show(page, "device", name=RIG)
            expect(row(page, "attribute plain")).to_contain_text("VALID")
            expect(page.locator("#top")).to_contain_text("READ-ONLY")
            expect(page.locator("main button")).to_have_count(0)

        console = Console(site, **there, env={"SKA_ELEMENTS_CONSOLE_TOKEN": TOKEN})
        with browsing(console.address) as page:
            show(page, "device", name=RIG)
            write = row(page, "attribute plain").get_by_role("button", name="Write")
            write.click()
            confirm(page, value="4", token="a guess")
            expect(page.locator("output")).to_have_text("the token is wrong")
            confirm(page, token=TOKEN)
            expect(row(page, "attribute plain").locator(".value")).to_have_text("4")
            rig.controlMode = ControlMode.LOCAL
            write.click()
            confirm(page, value="5")
            expect(page.locator("output")).to_contain_text(f"LOCAL, and {near.address} is remote")
            assert rig.plain == 4

            ip("link", "set", "to2", "nomaster")
            expect(page.locator("#lost")).to_be_visible()
            ip("link", "set", "to2", "master", "switch")
            expect(page.locator("#lost")).to_be_hidden()


def test_a_console_that_cannot_keep_up_says_so(site):
    devices.start(site, rig="Rig")
    console = Console(site)
    with browsing(console.address) as page:
        show(page, "device", name=RIG)
        expect(row(page, "attribute level")).to_contain_text("VALID")
        banners = page.locator("#top .banner")
        console.process.send(signal.SIGSTOP)
        expect(page.locator("#lost")).to_contain_text(re.compile(r"\b([7-9]|\d\d) s old"))
        console.process.send(signal.SIGCONT)
        expect(banners).to_contain_text([re.compile(f"console is behind by \\d+ s\\s+{RIG}")])
        expect(banners).to_have_count(0)
