"""The manual's links lead somewhere, and the conformance pages name what exists."""

import functools
import re
from urllib.parse import unquote

from tests.harness import ROOT

PAGES = [
    *(ROOT / name for name in ("README.md", "CONTRIBUTING.md", "devices/README.md")),
    ROOT / "INTERNALS.md",
    ROOT / "tests/campaign/README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
]


def _prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


@functools.cache
def _anchors(page):
    """Make them as GitHub does."""
    found = set()
    for heading in re.findall(r"^#+ +(.*)", _prose(page), re.MULTILINE):
        words = re.sub(r"\]\([^)]*\)", "", heading).strip().lower()
        anchor = first = re.sub(r"[^\w -]", "", words).replace(" ", "-")
        repeats = 0
        while anchor in found:
            anchor = f"{first}-{(repeats := repeats + 1)}"
        found.add(anchor)
    return found


def _dead_links(page):
    text = re.sub(r"`[^`\n]*`", "code", _prose(page))
    for link in re.findall(r"(?<!\\)\]\(([^)\s]+)", text):
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = (page.parent / path).resolve() if path else page
            if not target.exists() or (anchor and anchor not in _anchors(target)):
                yield link


def test_every_relative_link_and_anchor_resolves():
    dead = [f"{page.relative_to(ROOT)}: {link}" for page in PAGES for link in _dead_links(page)]
    assert dead == []


def test_the_index_lists_every_page():
    index = (ROOT / "docs/README.md").read_text()
    pages = [str(page.relative_to(ROOT / "docs")) for page in ROOT.glob("docs/*/*.md")]
    assert [page for page in pages if f"({page})" not in index] == []


def test_a_dead_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# `On`, off\n[a](#on-off) [b](#off) [c](page.md#on-off) [d](gone.md) `[e](f)`")
    assert list(_dead_links(page)) == ["#off", "gone.md"]


def test_the_conformance_pages_name_tests_that_exist():
    text = "".join(
        page.read_text() for page in PAGES if "conformance" in str(page.relative_to(ROOT))
    )
    tests = re.findall(r"`([\w/]+)::(\w+)`", text)
    assert len(tests) == text.count("::") > 0
    missing = []
    for file, name in tests:
        folder, _, stem = file.rpartition("/")
        path = ROOT / "tests" / folder / f"test_{stem}.py"
        defined = rf"^(async )?def test_{name}\(|^{name} = "
        if not path.exists() or not re.search(defined, path.read_text(), re.MULTILINE):
            missing.append(f"{file}::{name}")
    assert missing == []
