import json

import jsonschema
import pytest
import yaml
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.cli import main
from ska_elements.facility.check import check_file
from ska_elements.facility.containers import MAX_FILE_BYTES, host_name
from ska_elements.facility.writer import as_yaml
from ska_elements.parsing.tree import plain
from ska_elements.parsing.yaml_reader import parse_tree
from tests.harness import ROOT

RULES = "- {tag: Warm, formula: lab/rx/1/t > 25}\n"
FILE = """
classes:
  KatcpBridge: {properties: {Port: 7000}}
devices:
  lab/rx/1: {class: KatcpBridge, adminMode: ONLINE, properties: {Host: rx}}
  lab/elt/alarms: {class: AlarmHandler, adminMode: ONLINE, properties: {RuleFile: a/rules.yaml}}
  lab/delay/1: {class: DelayLineBridge, adminMode: ONLINE, properties: {RecordDirectory: fits}}
"""


@pytest.fixture
def export(tmp_path):
    def run(form, *options, text=FILE, rules=RULES, status=0):
        (tmp_path / "a").mkdir(exist_ok=True)
        (tmp_path / "a/rules.yaml").write_text(rules)
        (tmp_path / "lab.yaml").write_text(text)
        arguments = ["export", form, str(tmp_path / "lab.yaml"), *map(str, options)]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        run.said = result.stderr
        return yaml.safe_load(result.stdout)

    return run


def meaning(path):
    facility = check_file(path, ["*"]).facility
    owners = [((d.name.text, d.tango_class.text, d.server), d.properties) for d in facility.devices]
    return {k: {p.key: p.texts for p in v} for k, v in (*owners, *facility.classes.items())}


@pytest.mark.parametrize("file", sorted(ROOT.glob("tango_db/*.yaml")), ids=lambda file: file.stem)
def test_a_dsconfig_export_means_what_its_facility_file_does(file, tmp_path):
    (tmp_path / "out.json").write_text(
        CliRunner().invoke(main, ["export", "dsconfig", str(file)]).stdout
    )
    assert meaning(tmp_path / "out.json") == meaning(file)


def test_dsconfig_can_be_given_the_folders_of_the_servers_host(export):
    text = json.dumps(export("dsconfig", "--folder", "/srv/lab", "--state-dir", "/var/lab"))
    for path in ("/srv/lab/a/rules.yaml", "/srv/lab/fits", "/var/lab/devices"):
        assert f'["{path}"]' in text


def test_files_travel_folders_go_to_the_volume_and_listeners_leave_loopback(export, tmp_path):
    (tmp_path / "more.txt").write_bytes("\ufeff°\r\n".encode())
    values = export("helm", "--include", tmp_path / "more.txt")
    assert export.said == ""
    assert values["files"] == {"more.txt": "°\n", "a/rules.yaml": RULES}
    alarms, line, receiver = (
        values["servers"][f"lab-{n}"] for n in ("elt-alarms", "delay-1", "rx-1")
    )
    assert (alarms["files"], "files" in receiver) == (["a/rules.yaml", "more.txt"], False)
    assert line["devices"]["lab/delay/1"]["properties"] == {
        "RecordDirectory": ["/var/lib/ska-elements/fits"],
        "ListenAddress": ["0.0.0.0"],
    }
    assert line["instrumentPorts"] == [{"port": 5000, "protocol": "TCP"}]
    assert export("compose")["services"]["lab-delay-1"]["ports"] == ["127.0.0.1:5000:5000/tcp"]


def test_what_cannot_work_in_a_container_is_reported_beside_the_output(export):
    export("helm", text=FILE.replace("Host: rx", "Host: 127.0.0.1").replace(": fits", ": ../fits"))
    assert "lab/rx/1 has the Host 127.0.0.1" in export.said
    assert "so it needs a volume of yours" in export.said
    assert export("helm", text=FILE.replace("Host", "Hots"), status=1) is None
    assert "lab.yaml:5:" in export.said
    export("helm", rules=RULES + "#" * MAX_FILE_BYTES, status=1)
    assert "rules.yaml: an export carries 256 KiB" in export.said
    export("helm", text=FILE + "  lab/rx_1/x: {class: ElementMaster, server: lab_rx_1}", status=1)
    assert "would both be the host lab-rx-1" in export.said
    export("helm", text=FILE.replace(": fits", f": {'x' * 300}"), status=1)
    assert "cannot be read: File name too long" in export.said


def test_a_facility_that_no_config_map_holds_is_not_exported_for_helm(export):
    rules = [f"tag=W{n};formula=lab/rx/1/t > {n};message={'<&> ' * 150}" for n in range(400)]
    text = FILE.replace("RuleFile: a/rules.yaml", f"Rules: {json.dumps(rules)}")
    assert export("helm", text=text, status=1) is None
    assert "ConfigMap, and Kubernetes allows 1024. Its largest device is lab/elt/al" in export.said


def test_compose_replaces_only_the_containers_that_a_change_affects(export):
    before = export("compose")["services"]

    def replaced(**change):
        after = export("compose", **change)["services"]
        return {name for name in before if before[name] != after[name]}

    assert replaced(text=FILE.replace("7000", "7001")) == {"register", "lab-rx-1"}
    assert replaced(rules=RULES.replace("25", "26")) == {"register", "lab-elt-alarms"}


@pytest.mark.parametrize(
    ("servers", "mistake"),
    [
        ("{lab-rx-2: {level: 1}}", 'no device is in the server "lab-rx-2"; did you mean lab-rx-1?'),
        ("{lab-rx-1: {level: first}}", 'level "first" is not a whole number'),
        ("{lab-rx-1: {host: a, hots: b}}", 'unknown key "hots" in a server'),
        ("{lab-rx-1: {}, ElementServer/LAB-rx-1: {}}", "duplicate"),
    ],
)
def test_mistakes_under_servers_have_their_line(export, servers, mistake):
    export("dsconfig", text=f"{FILE}servers: {servers}\n", status=1)
    assert f"lab.yaml:8: {mistake}" in export.said


@given(st.from_regex(r"\w[\w.+-]{0,80}", fullmatch=True) | st.sampled_from(["_", "console"]))
def test_any_server_gets_a_host_name_of_its_own(instance):
    schema = json.loads((ROOT / "charts/ska-elements/values.schema.json").read_text())
    rule = schema["properties"]["servers"]["propertyNames"]
    jsonschema.validate(host_name(f"ElementServer/{instance}"), rule)


@given(st.lists(st.text(st.characters(min_codepoint=1, max_codepoint=255), min_size=1), min_size=1))
def test_any_text_that_tango_stores_survives_our_yaml(lines):
    assert plain(parse_tree(as_yaml({"p": lines}), "test")) == {"p": lines}


def test_compose_passes_on_the_variables_that_hold_notification_secrets(export):
    text = FILE.replace("RuleFile: a/rules.yaml", 'Notify: "to=${PAGER}"')
    services = export("compose", text=text)["services"].values()
    passed = [each["environment"] for each in services if "PAGER" in each.get("environment", ())]
    assert [each["PAGER"] for each in passed] == ["${PAGER:-}"]


def test_the_chart_is_told_which_other_programs_have_the_health_endpoint(export):
    text = (
        FILE
        + "  lab/band/1: {class: Capability, server: MidServer/one, properties: {CapType: A}}\n"
    )
    text += "  lab/pump/1: {class: Pump, server: Pump/one}\n"
    servers = export("helm", text=text)["servers"]
    assert [name for name in servers if servers[name].get("healthEndpoint")] == ["midserver-one"]
