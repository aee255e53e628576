import importlib
import re

import pytest

from tests import interface
from tests.harness import ROOT


@pytest.fixture(scope="module")
def offered():
    return interface.offered()


def test_nothing_that_was_promised_is_gone_or_changed(offered):
    lost = sorted(interface.pinned() - offered)
    assert not lost, "this breaks the promise of docs/explanation/compatibility.md:\n" + "\n".join(
        lost
    )


def test_additions_are_pinned(offered):
    new = sorted(offered - interface.pinned())
    assert not new, "nothing is broken; run `python -m tests.interface` for:\n" + "\n".join(new)


def test_only_the_public_modules_export_anything():
    exporting = set()
    for file in (ROOT / "src/ska_elements").rglob("*.py"):
        if re.search(r"^__all__\b[^=]*= \[(?!\])", file.read_text(), re.MULTILINE):
            parts = file.relative_to(ROOT / "src/ska_elements").with_suffix("").parts
            exporting.add(".".join(parts).removesuffix(".__init__"))
    # That module's list only says that a command which it imports is no leftover.
    assert exporting - {"cli.delayline"} == {*interface.MODULES}


def test_the_manual_imports_only_public_names():
    files = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    text = "\n".join(file.read_text() for file in files)
    imports = re.findall(r"from (ska_elements\.[\w.]+) import (\([^)]*|[\w, ]+)", text)
    assert imports
    for module, names in imports:
        used = {*re.findall(r"\w+", re.sub(r" as \w+", "", names))}
        assert used <= {*getattr(importlib.import_module(module), "__all__", ())}, module
