"""docs/how-to/upgrade.md, from the real release 0.1 in this repository's history."""

import sys
import sysconfig
import venv

import pytest

from tests.deployment.tools import output
from tests.facility.launched import Launched
from tests.formats.make import operate
from tests.formats.operated import copy_sample, find_everything, heights
from tests.harness import ROOT, wait_until

RELEASE_0_1 = "810b129"


@pytest.mark.forked
@pytest.mark.system
def test_an_element_that_0_1_ran_goes_on_after_pip_has_upgraded_it(tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    scripts = tmp_path / "env/bin"
    # It borrows our dependencies. Our own package is behind a .pth file, which it does not follow.
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--no-deps"
    output("git", "-C", ROOT, "archive", "--prefix=0.1/", "-o", tmp_path / "0.1.tar", RELEASE_0_1)
    output(*pip, "--no-compile", "--ignore-installed", tmp_path / "0.1.tar")
    assert "backup" not in output(scripts / "ska-elements", "--help")

    file = copy_sample(tmp_path / "element")
    with Launched(file.parent) as site:
        up = site.launch("up", file, scripts=scripts)
        operate(site)
        wait_until(lambda: 1086.5 in heights(site))
        assert not hasattr(site.proxy("old/elt/master"), "inputLag")  # The servers are 0.1's too.
        assert up.stop() == 0

        output(*pip, "--no-compile", ROOT)
        state = "--state-dir", file.with_name("state")
        output(scripts / "ska-elements", "backup", file, tmp_path / "0.1.zip", *state)
        site.launch("up", file, scripts=scripts)
        find_everything(site, 1086.5)
