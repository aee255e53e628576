"""`--set`, from the command line to the files that a server will read."""

import json

import click
import pytest
import yaml
from click.testing import CliRunner

from ska_elements.alarms.rules.rulefile import parse_rule_value, read_rules
from ska_elements.cli import main
from ska_elements.facility.check import check_file
from ska_elements.facility.paths import default_state
from tests.harness import ROOT

FACILITY = """\
classes:
  AlarmHandler: {properties: {RuleFile: rules.csv.j2}}
devices:
{% for n in range(count | int) %}
  lab/rx/{{ n }}:
    class: KatcpBridge
    properties: {Host: a, Port: {{ port | default(7147) }}}
{% endfor %}
  lab/elt/alarms: {class: AlarmHandler, properties: {RuleValues: [limit=3]}}
"""
RULES = """\
tag,formula,message
{% for n in range(count | int) %}
Hot{{ n }},lab/rx/{{ n }}/t > {{ limit }},{{ place }}
{% endfor %}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.yaml.j2").write_text(FACILITY)
    (tmp_path / "rules.csv.j2").write_text(RULES)
    return tmp_path


def run(command, *values):
    return CliRunner().invoke(main, [*command.split(), *(f"--set={each}" for each in values)])


def test_every_command_that_takes_a_facility_or_rule_file_has_the_option():
    def walk(command, name):
        if isinstance(command, click.Group):
            for each in command.list_commands(None):
                yield from walk(command.get_command(None, each), f"{name} {each}".strip())
        elif any(each.name == "file" for each in command.params):
            yield name, any("--set" in each.opts for each in command.params)

    found = {n: has for n, has in walk(main, "") if not n.startswith(("delayline", "alarms imp"))}
    assert {"check", "up", "register", "export helm", "alarms check"} <= found.keys()
    assert [name for name, has in found.items() if not has] == []


def test_exports_carry_the_values_that_the_rule_file_needs_and_no_others(folder):
    values = "count=2", "port=99", "place=Ω città"
    helm = yaml.safe_load(run("export helm lab.yaml.j2", *values).stdout)
    assert (helm["facility"], helm["files"]) == ("LAB", {"rules.csv.j2": RULES})
    handler = helm["servers"]["lab-elt-alarms"]["devices"]["lab/elt/alarms"]
    lines = handler["properties"]["RuleValues"]
    given = dict(parse_rule_value(line.strip()) for line in lines)
    assert given == {"limit": "3", "count": "2", "place": "Ω città"}
    rules = read_rules(folder / "rules.csv.j2", given).rules
    assert [(line, rule.tag) for line, rule in rules] == [(3, "Hot0"), (3, "Hot1")]
    assert "count=2" in run("export compose lab.yaml.j2", *values).stdout
    (folder / "out.json").write_text(run("export dsconfig lab.yaml.j2", *values).stdout)
    assert json.dumps(lines[2]) in (folder / "out.json").read_text()
    assert "OK, 3 devices" in run("check out.json").output


@pytest.mark.parametrize(
    ("command", "values", "said"),
    [
        ("check lab.yaml.j2", "count=9 place=x port=80a", 'lab.yaml.j2:7: Port "80a" is not'),
        ("check lab.yaml.j2", "count=9 place=x port=[", "lab.yaml.j2:7: "),
        ("check lab.yaml.j2", "count=2", "rules.csv.j2:3: 'place' is undefined"),
        ("check lab.yaml.j2", "count=2 place=x prot=1", "no template uses; did you mean port?"),
        ("check lab.yaml.j2", "count=2 place=x limit=9", "--set gives limit, which no"),
        ("check lab.yaml.j2", "count=1 count=2", "count is given two values"),
        ("check lab.yaml.j2", "count", "is not NAME=VALUE"),
        ("alarms check rules.csv.j2", "count=9 place=x limit=>", "rules.csv.j2:3: "),
        ("alarms check rules.csv.j2", "count=1 place=x limit=1 limti=2", "did you mean limit?"),
    ],
)
def test_mistakes_name_the_templates_line(command, values, said):
    result = run(command, *values.split())
    assert result.exit_code
    assert said in result.output


def test_a_rule_templates_devices_and_a_second_line_are_checked_too(folder):
    (folder / "rules.csv.j2").write_text(RULES.replace("rx/{{ n }}", "rx/{{ n + 1 }}"))
    assert "RuleFile names lab/rx/2" in run("check lab.yaml.j2", "count=2", "place=x").output
    (folder / "lab.yaml.j2").write_text(FACILITY.replace("{{ n }}", "{{ n // 9 + n % 9 }}"))
    said = run("check lab.yaml.j2", "count=10", "place=x").output
    assert 'lab.yaml.j2:5: duplicate "lab/rx/1"; it is already on line 5' in said


def test_each_dish_has_its_own_names_and_state_folder():
    file = ROOT / "tango_db/mid-dish.yaml.j2"
    for given, name in (("1", "d0001"), ("0197", "d0197")):
        facility = check_file(file, values={"dish": given}).facility
        assert {each.name.text.partition("/")[0] for each in facility.devices} == {f"mid_{name}"}
        assert default_state(file, facility).name == f"mid-{name}.state"
    assert "j2:2: dish is a number from 1 to 197" in run(f"check {file}", "dish=198").output
