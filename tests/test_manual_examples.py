"""Every fenced example on every page of the manual is checked, by its language.

- `yaml`: a facility, or entries of its `devices`, passes `check`, and a rule file loads. Any other
  must be YAML.
- `jinja` is rendered, and then checked as `yaml`.
- `csv` loads as a rule file if it has a formula column. Each line of `formula` parses.
- `sh`: the real parser accepts each `ska-elements` command.
- `python` runs against the demo. A block that names another facility's device, or that starts a
  server, is only compiled.
- With no language, lines that are Load strings or actions parse.
"""

import re
import shlex
import sys
import textwrap
from typing import NamedTuple

import click
import pytest
import yaml

from ska_elements.actions.language import parse_line
from ska_elements.alarms.rules.rule import parse_rule
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.cli import main
from ska_elements.facility.check import check_file
from ska_elements.formula.compiler import parse
from ska_elements.model import HealthState
from ska_elements.parsing.templates import read_source
from tests.facility.launched import Launched
from tests.harness import PATIENCE, ROOT, wait_until

# Their blocks build on each other, so they have tests of their own.
RUN_ELSEWHERE = ("docs/tutorials/first-element.md", "docs/how-to/extending.md")


class Block(NamedTuple):
    place: str
    language: str
    text: str


def _blocks():
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        name, text = str(page.relative_to(ROOT)), page.read_text()
        for found in re.finditer(r"^ *```(\w*)\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL):
            if found[1] == "sh" or name not in RUN_ELSEWHERE:
                line = text.count("\n", 0, found.start()) + 1
                yield Block(f"{name}:{line}", found[1], textwrap.dedent(found[2]))


def check_rules(text, folder, suffix="csv"):
    if "formula" in text.lower():
        (file := folder / f"rules.{suffix}").write_text(text)
        assert not read_rules(file).mistakes


def check_yaml(text, folder):
    keys = yaml.load(text, yaml.BaseLoader)
    if "rules" in keys:
        check_rules(text, folder, "yaml")
        return
    if all(str(key).count("/") == 2 for key in keys):
        text = "devices:\n" + textwrap.indent(text, "  ")
    elif "devices" not in keys:
        return
    (file := folder / "lab.yaml").write_text(text + ("" if "external" in keys else 'external: "*"'))
    assert [str(finding) for finding in check_file(file).findings if finding.is_error] == []


def check_template(text, folder):
    (file := folder / "lab.yaml.j2").write_text(text)
    (folder / "rules.yaml.j2").write_text("Warm: {{ last }}/temperature > 1")
    check_yaml(read_source(file, {"site": "north", "receivers": "3"}).text, folder)


def check_formulas(text, folder):
    for line in text.splitlines():
        parse(line, alarms=True)


def check_lines(text, folder):
    for line in text.splitlines():
        if line.startswith("tag="):
            parse_rule(line)
        elif re.match(r"[A-Z][a-z]\w+ +(call|write|wait) ", line):
            parse_line(line)


def check_commands(text, folder):
    for line in re.findall(r"(?<!\S)ska-elements +(.*)", text.replace("\\\n", " ")):
        words = shlex.split(re.split(r" (?:[#>|]|&)", line)[0])
        command, context = main, None
        while isinstance(command, click.Group):
            context = click.Context(command, context)
            _, command, words = command.resolve_command(context, words)
        try:
            command.make_context(command.name, words, context)
        except click.BadParameter as error:
            is_a_file = isinstance(error.param.type, click.Path | click.File)
            if isinstance(error, click.MissingParameter) or not is_a_file:
                raise


CHECKS = {
    "yaml": check_yaml,
    "jinja": check_template,
    "csv": check_rules,
    "formula": check_formulas,
    "sh": check_commands,
    "python": lambda text, folder: compile(text, "example", "exec"),
    "": check_lines,
}
BLOCKS = [block for block in _blocks() if block.language in CHECKS]


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: block.place)
def test_the_example_is_accepted(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TANGO_HOST", "127.0.0.1:10000")  # `register` requires it; nothing connects
    CHECKS[block.language](block.text, tmp_path)


@pytest.mark.parametrize(
    ("language", "text", "complaint"),
    [
        ("yaml", "a/b/c: {class: KatcpBridge, properties: {Hots: x}}\n", "Hots"),
        ("yaml", "rules:\n- {tag: A, formula: a/b/c/d >}\n", "formula"),
        ("csv", "Tag,Formula\nA,a/b/c/d >\n", "formula"),
        ("formula", "a/b/c/d >", "column"),
        ("sh", "ska-elements alarms list --colour", "--colour"),
        ("sh", "X=1 ska-elements up lab.yaml --port ten  # why", "ten"),
        ("sh", "ska-elements alarm list", "alarm"),
        ("", "tag=A;formula=a/b/c/d;colour=red", "colour"),
        ("", "Scan write a/b/c", "write"),
    ],
)
def test_a_wrong_example_is_noticed(language, text, complaint, tmp_path):
    with pytest.raises((AssertionError, ValueError, click.UsageError), match=complaint):
        CHECKS[language](text, tmp_path)


@pytest.mark.system
@pytest.mark.forked
def test_the_python_examples_run_on_the_demo(tmp_path):
    scripts = []
    for place, language, text in BLOCKS:
        if language == "python" and not re.search(r'Proxy\("(?!demo/)|\bserve\(', text):
            scripts.append(tmp_path / re.sub(r"\W", "_", place))
            scripts[-1].write_text(text)
    assert scripts
    with Launched(tmp_path / "site") as site:
        site.launch("demo")
        wait_until(lambda: site.proxy("demo/elt/master").healthState == HealthState.OK)
        archiver = site.proxy("demo/elt/archiver")
        wait_until(lambda: "rx_lna_temp" in archiver.GetArchivedAttributes([]))
        each = "import runpy, sys\nfor script in sys.argv[1:]: runpy.run_path(script)"
        client = site.run([sys.executable, "-c", each, *scripts], cwd=tmp_path)
        assert client.popen.wait(2 * PATIENCE) == 0, client.output
