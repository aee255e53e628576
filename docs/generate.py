"""Writes the files that come from the code and the facility files. `make docs` runs it."""

from collections.abc import Iterator
from importlib.metadata import distribution
from pathlib import Path

from click.testing import CliRunner

from ska_elements.cli import main
from ska_elements.runtime.server.classes import load_class

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "docs/reference/classes"
_INDEX = """\
# Class reference

Each page is what `ska-elements describe CLASS` prints, and `make docs` writes them all.
For one device as it runs, with what it has learned from its instrument, give its name:
`ska-elements describe lab/rx/1 > rx.md`. That works for any Tango device.

| Class | What it does |
|---|---|
"""


def generated() -> Iterator[tuple[Path, str]]:
    """Give each file with the text that it should have."""
    index = _INDEX
    offered = distribution("ska-elements").entry_points.select(group="ska_elements.devices")
    for name in sorted(offered.names):
        yield REFERENCE / f"{name}.md", _printed("describe", name)
        summary = " ".join(str(load_class(name).__doc__).partition("\n\n")[0].split())
        index += f"| [{name}]({name}.md) | {summary} |\n"
    yield REFERENCE / "README.md", index
    head = "# Written by `make docs`. Change mid-dish.yaml.j2, not this.\n"
    dish = _printed("render", ROOT / "tango_db/mid-dish.yaml.j2", "--set", "dish=1")
    yield ROOT / "tango_db/mid-d0001.yaml", head + dish
    for file in sorted(ROOT.glob("tango_db/*.yaml")):
        text = _printed("export", "dsconfig", file, "--folder", "/etc/ska-elements")
        yield file.with_suffix(".json"), text
    demo = ROOT / "src/ska_elements/facility/demo/facility.yaml"
    yield ROOT / "docker-compose.yml", _printed("export", "compose", "--simulators", demo)
    values = _printed("export", "helm", ROOT / "tango_db/mid-d0001.yaml")
    yield ROOT / "charts/ska-elements/example-values.yaml", values


def _printed(*arguments: object) -> str:
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    if result.exit_code:
        raise SystemExit(result.output)
    return result.stdout


if __name__ == "__main__":
    REFERENCE.mkdir(exist_ok=True)
    leftovers = {*REFERENCE.iterdir()}
    for path, content in generated():  # one by one, since some are made from earlier ones
        path.write_text(content, encoding="utf-8")
        leftovers.discard(path)
    for leftover in leftovers:
        leftover.unlink()
