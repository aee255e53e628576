from docs.generate import REFERENCE, generated
from tests.harness import ROOT


def test_the_reference_pages_and_the_committed_exports_are_up_to_date():
    files = dict(generated())
    stale = [path for path, text in files.items() if not path.exists() or path.read_text() != text]
    stale += {*REFERENCE.iterdir(), *ROOT.glob("tango_db/*.json")} - {*files}
    assert not stale, f"run `make docs` for {[str(path.relative_to(ROOT)) for path in stale]}"
