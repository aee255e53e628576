import pytest
from playwright.sync_api import expect

from ska_elements.model import AdminMode
from tests.console.browser import browsing, row
from tests.console.serving import Console
from tests.runtime.rigs import start_rigs

pytestmark = pytest.mark.system


def test_a_mode_that_nobody_chose_is_not_called_out_of_service(site):
    _, rig = start_rigs(site, adminMode=None)
    with browsing(Console(site).address) as page:
        expect(row(page, "device test/one/1")).to_contain_text("not set")
        expect(page.locator("#maintained")).to_have_count(0)
        rig.adminMode = AdminMode.MAINTENANCE
        expect(page.locator("#maintained")).to_contain_text("out of service for test/one/1")
