import json
from textwrap import dedent

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tango.server import Device, device_property

from ska_elements.facility.check import check_file
from ska_elements.facility.description import Device as DescribedDevice
from ska_elements.facility.description import Property
from ska_elements.facility.findings import Findings
from ska_elements.facility.properties import check_properties, declared_properties, is_required
from ska_elements.parsing.tree import Text
from tests.counting import watch_reads
from tests.harness import ROOT

RX = "devices:\n  lab/rx/1:\n    class: KatcpBridge\n    adminMode: ONLINE\n"
HOSTED = RX + "    properties:\n      Host: rx\n"
MASTER = "  lab/elt/master:\n    class: ElementMaster\n    adminMode: ONLINE\n    properties:\n"


@pytest.fixture
def check(tmp_path):
    def run(text, name="f.yaml", **options):
        (tmp_path / name).write_text(text)
        checked = check_file(tmp_path / name, **options)
        return checked.facility, [str(found).split(":", 1)[1] for found in checked.findings]

    return run


def meaning(facility):
    return [
        (d.name.text, d.tango_class.text, d.server, {p.key: p.texts for p in d.properties})
        for d in facility.devices
    ]


def test_the_example_has_nothing_to_report():
    checked = check_file(ROOT / "tango_db/lab.yaml")
    assert list(checked.findings) == []
    assert checked.facility.servers[1] == "ElementServer/lab-rx-1"


@pytest.mark.parametrize(
    ("limits", "mistake"),
    [
        ("min_alarm: 9, MAX_alarm: 5", "min_alarm 9 is not below MAX_alarm 5"),
        ("max_alarm: [5, 6]", "max_alarm takes one value, not 2"),
        ("max_alarm: 5,5", '"5" is not "name: value"'),
    ],
)
def test_limits_that_would_not_hold_as_written_are_errors(check, limits, mistake):
    facility, found = check(f"{HOSTED}    attributes: {{t: {{{limits}}}}}\n")
    assert facility is None and found[0].startswith(f"7: {mistake}")


def test_every_mistake_is_reported_in_one_run_with_its_line(check):
    facility, found = check(
        dedent("""\
        devices:
          lab/elt/master:
            class: ElementMaster
            adminMode: ONLINE
            properties:
              Children:
                - lab/rx/1
                - lab/rx/22
                - LAB/rx/1
          lab/rx/1:
            class: KatcpBridge
            adminMode: ONLNE
            properties:
              Hots: rx
              Port: 80a
              Port: 81
          lab/rx/2:
            class: KatcpBrige
            sever: one
          lab/RX/1:
            class: KatcpBridge
        """)
    )
    assert facility is None
    assert [line for line in found if "warning" not in line] == [
        "8: Children names lab/rx/22, which is not in this file; did you mean lab/rx/2?",
        '9: duplicate "LAB/rx/1"; it is already on line 7',
        "10: lab/rx/1 needs the property Host. The instrument's host name or address.",
        '12: adminMode "ONLNE" is not one of ONLINE, OFFLINE, MAINTENANCE, NOT_FITTED, RESERVED;'
        " did you mean ONLINE?",
        '14: KatcpBridge has no property "Hots"; did you mean Host?',
        '15: Port "80a" is not a whole number',
        '16: duplicate "Port"; it is already on line 15',
        '18: unknown class "KatcpBrige"; did you mean KatcpBridge?',
        '19: unknown key "sever" in a device; did you mean server?',
        '20: duplicate "lab/RX/1"; it is already on line 10',
    ]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", '1: this is no facility file: it has no "devices:"'),
        ("devices:\n", "1: the file has no devices"),
        ("devices: [a/b/c]", "1: devices must be a mapping"),
        ("version: 2\nnovelty: 1", '1: version "2" is not supported; this release reads version 1'),
        ("devices: {a/b/c: }", '1: a/b/c has no "class:"'),
        (HOSTED.replace("lab/rx/1", "lab/rx"), '2: "lab/rx" is not a device name'),
        (HOSTED.replace("lab/rx/1", "sys/database/2"), '2: "sys/database/2" is a name that Tango'),
        (HOSTED + "    server: ../../bin/sh", '7: server "../../bin/sh" is not INSTANCE'),
        (HOSTED + "    server: -v", '7: server "-v" is not INSTANCE'),
        (HOSTED + "      Port: [1, 2]", "7: Port takes one value, not 2"),
        (HOSTED + "      Include:\n      - a: b", "8: Include takes text or a list; quote"),
        (HOSTED + "      Include: Ω*", '7: Include holds "Ω", and Tango stores only Latin-1'),
        (HOSTED + "      Sampling: |\n        a auto\n        b often\n", "9: Sampling"),
        (HOSTED + "      StateDirectory: ~nobody-here/x", '7: "~nobody-here/x" is not a usable'),
        (
            HOSTED + "      simulationMode: 1",
            '7: KatcpBridge has no property "simulationMode"; a m',
        ),
        (HOSTED + "    attributes: {t: {max_alram: 1}}", "7: Tango has no attribute property"),
        (HOSTED + "    attributes: {t: {max_alarm: hot}}", '7: max_alarm "hot" is not a number'),
        (HOSTED + "    attributes: {testMode: {__value: 7}}", '7: "7" is not the number of any'),
        (HOSTED + "classes: {KatcpBrige: {properties: {Port: 1}}}", "7: no device has the unknown"),
        (HOSTED + "classes: {KatcpBridge: {properties: {Port: 0}}}", "7: Port 0 is not between"),
        (
            "devices: {a/b/c: {class: ElementMaster, adminMode: 0, simulationMode: 1}}",
            "1: ElementM",
        ),
        (HOSTED + MASTER + "classes: {ElementMaster: {properties: {Aggregates: x}}}", "11: Aggreg"),
        (HOSTED + MASTER + "      CriticalChildren:\n      - lab/rx/1", "12: CriticalChildren"),
        (HOSTED + MASTER + "      Children: lab/elt/master", "11: Children make a loop"),
        (
            "devices:\n  a/b/c:\n    class: AlarmHandler\n    adminMode: 0\n    properties:\n"
            "      Rules:\n" + "      - tag=Hot;formula=a/b/c/healthState > 1\n" * 2,
            "8: Rules",
        ),
        (
            "devices:\n  a/b/c: {class: AlarmHandler, adminMode: ONLINE, properties:\n"
            "    {Rules: tag=Hot;formula=x/y/z/t > 1}}",
            "3: Rules names x/y/z, which is not in this file",
        ),
    ],
    ids=lambda value: value[-25:],
)
def test_one_mistake_gives_one_error(check, text, error):
    facility, found = check(text)
    assert facility is None
    assert [line[: len(error)] for line in found] == [error]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (HOSTED.replace("lab/rx/1", "Lab/rx-a/1.2"), "with underscores: lab/rx_a/1_2"),
        ("facility: my_lab\n" + HOSTED, "upper case with dashes: MY-LAB"),
        ("facility: MID-CSP\n" + HOSTED, "the domains of MID-CSP are mid_csp and mid_csp_*"),
        (HOSTED.replace("ONLINE", "maintenance"), "lab/rx/1 starts in MAINTENANCE ("),
        (RX + "    simulationMode: yes", "lab/rx/1 is simulated"),
        (HOSTED + "      Include: NULL", "NULL gives Include no value"),
        ("devices: {a/b/c: {class: Pump, server: Pumps/1}}", "class Pump of Pumps/1 is not known"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_warning_does_not_refuse_the_file(check, text, warning):
    facility, (found,) = check(text)
    assert facility and ": warning: " in found and warning in found


def test_devices_from_elsewhere_are_not_dangling(check):
    text = f"external: [vac/*]\ndevices:\n{MASTER}      Children: "
    text += "[vac/gauge/1, 'tango://dish:10000/a/b/c', in/the/database]"
    assert check(text, elsewhere=["IN/the/database"])[1] == []


def test_a_class_property_meets_a_devices_need(check):
    assert check(RX + "classes: {katcpbridge: {properties: {host: rx}}}")[1] == []


def test_paths_are_relative_to_the_file(check, tmp_path):
    facility, _ = check(HOSTED + "      StateDirectory: var/rx")
    assert meaning(facility)[0][3]["", "statedirectory"] == [str(tmp_path / "var/rx")]


def test_letter_case_and_merges_do_not_change_the_meaning(check):
    other = "x-rx: &rx {CLASS: katcpbridge, AdminMode: online}\n"
    other += "Devices: {lab/rx/1: {<<: *rx, Properties: {HOST: rx}}}"
    assert meaning(check(other)[0]) == meaning(check(HOSTED)[0])


def test_text_that_yaml_takes_for_an_anchor_is_an_error(check):
    [finding] = check(HOSTED.replace("Host: rx", "Host: &lab rx"))[1]
    assert finding.startswith('6: YAML takes "&lab" for an anchor')


def test_dsconfig_means_the_same_and_its_mistakes_have_lines(check):
    device = {
        "properties": {"Host": ["rx"]},
        "attribute_properties": {"adminMode": {"__value": ["0"]}},
    }
    servers = {"ElementServer": {"lab-rx-1": {"KatcpBridge": {"lab/rx/1": device}}}}
    text = json.dumps({"_title": "Lab", "_version": 2, "servers": servers}, indent="\t")
    assert meaning(check(text, "f.json")[0]) == meaning(check(HOSTED)[0])
    assert check(text.replace('"rx"', '"rx:1"'), "f.json")[1] == [
        '11: Host "rx:1" includes a port; give the host alone'
    ]

    servers["ElementServer"]["other"] = servers["ElementServer"]["lab-rx-1"]
    assert check(json.dumps({"servers": servers}), "f.json")[1] == [
        '1: duplicate "lab/rx/1"; it is already on line 1'
    ]


def test_only_masters_under_their_own_children_are_a_loop(check):
    def masters(**children):
        entry = "  a/b/{}: {{class: ElementMaster, adminMode: 0, properties: {{Children: [{}]}}}}\n"
        listed = {name: ",".join(f"a/b/{c}" for c in each) for name, each in children.items()}
        return check("devices:\n" + "".join(entry.format(*pair) for pair in listed.items()))[1]

    assert masters(t="lr", l="s", r="s", s="") == []
    assert masters(t="l", l="s", s="t") == [
        "4: Children make a loop: a/b/s would be under its own child a/b/t"
    ]


def test_checking_stops_at_the_limit_of_errors(check):
    _, found = check("devices:\n" + "".join(f"  a/b/{n}:\n" for n in range(1000)))
    assert (len(found), found[-1]) == (201, " checking stopped at 200 errors")


def test_plain_pytango_properties_are_checked_by_their_type(tmp_path):
    class Pump(Device):
        Speed = device_property(dtype=int, mandatory=True)
        Gains = device_property(dtype=(float,))
        Quiet = device_property(dtype=bool)
        Name = device_property(dtype=str)

    typed = {"speed": ["1.5"], "Gains": ["1e-6", "x"], "Quiet": ["yes"], "Name": ["a", "b"]}
    given = [Property(name, tuple(Text(t, 1) for t in texts), 1) for name, texts in typed.items()]
    declared, findings = declared_properties(Pump), Findings(tmp_path)
    check_properties(given, "Pump", declared, findings)
    assert [found.text for found in findings] == [
        'speed "1.5" is not a whole number',
        'Gains "x" is not a number',
        'Quiet "yes" is neither true nor false',
        "Name takes one value, not 2",
    ]
    assert [name for name in declared if is_required(declared[name])] == ["Speed"]


KEYS = "class server alias adminMode properties attributes Children StateDirectory __value"
WORDS = st.sampled_from(
    ["", None, "0", "\0", "a/b/c", "KatcpBridge", "ElementMaster", "ElementServer", *KEYS.split()]
)
SHAPES = st.recursive(WORDS, lambda x: st.lists(x) | st.dictionaries(WORDS, x), max_leaves=12)


@given(st.sampled_from(["devices", "servers", "classes", "external"]), SHAPES, SHAPES)
def test_any_shape_gives_a_facility_or_errors(tmp_path_factory, key, first, second):
    path = tmp_path_factory.getbasetemp() / "shape.json"
    path.write_text(json.dumps({key: {"a/b/c": first, "ElementServer": second}}))
    checked = check_file(path)
    assert (checked.facility is None) == any(found.is_error for found in checked.findings)


def test_the_devices_are_not_searched_again_for_each_class(check, monkeypatch):
    devices = "".join(f"  a/b/c{n}: {{class: Own{n}, server: Own/a}}\n" for n in range(200))
    classes = "".join(f"  Own{n}: {{properties: {{A: 1}}}}\n" for n in range(200))
    reads = watch_reads(monkeypatch, DescribedDevice, "tango_class")
    facility, _ = check(f"devices:\n{devices}classes:\n{classes}")
    assert len(facility.classes) == 200
    assert reads.call_count < 20 * 200


def test_rules_may_hold_any_text(tmp_path):
    rule = "tag=Hot;formula=lab/elt/a/x > 1;priority=high;message=Łukasz: 50 Ω"
    device = {"class": "AlarmHandler", "properties": {"Rules": rule}}
    (path := tmp_path / "lab.yaml").write_text(json.dumps({"devices": {"lab/elt/a": device}}))
    checked = check_file(path)
    assert list(checked.findings) == []
    (stored,) = checked.facility.given(checked.facility.devices[0], "Rules")
    assert stored.encode("latin-1").decode() == rule
