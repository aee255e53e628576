"""Debian's Chromium, driven by Playwright."""

import contextlib
import re
import shutil
from urllib.parse import urlencode

from playwright.sync_api import expect, sync_playwright

from tests.harness import PATIENCE, wait_until

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@contextlib.contextmanager
def browsing(address, before=""):
    """Open a page. It fails the test if a script does, or if anything is fetched from elsewhere.

    `before` is a script that runs before the page's own.
    """
    program = shutil.which("chromium")
    assert program, "install Debian's chromium"
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)
        page = browser.new_page(
            viewport={"width": 1440, "height": 800}, timezone_id="Australia/Perth"
        )
        page.set_default_timeout(PATIENCE * 1000)
        faults = []
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda said: "Content Security" in said.text and faults.append(said.text)
        )
        page.on("request", lambda sent: sent.url.startswith(address) or faults.append(sent.url))
        page.add_init_script(before)
        page.goto(address)
        yield page
        browser.close()
        assert not faults


def show(page, name, /, **fields):
    page.goto(f"{page.url.partition('#')[0]}#{urlencode({'page': name, **fields})}")


def row(page, identity):
    return page.locator(f'[id="{identity}"]')


def check_layout(page):
    """On half a screen no column of a table is squeezed away, and nothing sticks out."""
    size = page.viewport_size
    page.set_viewport_size({**size, "width": 900})
    heads = page.locator("th:visible")
    widths = wait_until(lambda: heads.evaluate_all("all => all.map(each => each.offsetWidth)"))
    assert min(widths) >= 55, widths
    assert page.evaluate("document.documentElement.scrollWidth") <= 900
    page.set_viewport_size(size)


def confirm(page, **fields):
    """Fill in the open dialog, and press its main button."""
    for name, text in {"user": "night shift", **fields}.items():
        page.locator(f"dialog [name={name}]").fill(text)
    page.locator("dialog [name=confirm]").click()


def run(page, command, until="^(?!Waiting|Accepted|Queued|Running).", **fields):
    """Give a command, and close its dialog once that says how it went."""
    page.locator("main").get_by_role("button", name=command, exact=True).click()
    confirm(page, **fields)
    output = page.locator("output")
    expect(output).to_have_text(re.compile(until))
    answer = output.inner_text()
    page.keyboard.press("Escape")
    return answer


def downloaded(page, click):
    """The name and the text of the file that something brings."""
    with page.expect_download() as download:
        click()
    return download.value.suggested_filename, download.value.path().read_text()
