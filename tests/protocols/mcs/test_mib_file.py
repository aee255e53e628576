import pytest

from ska_elements.model import DataType
from ska_elements.parsing.text import FileError
from ska_elements.protocols.mcs.mib import RESERVED
from ska_elements.protocols.mcs.mib_file import load_mib
from ska_elements.protocols.mcs.mirror import Mirror, describe
from ska_elements.protocols.snapshot import Snapshot
from tests.harness import ROOT
from tests.protocols.mcs.peer import mib_of

INIT = """\
V 0.1\tN-BOARDS 0 a2 a2
B 1 MCS-RESERVED NUL NUL NUL
V 1.1 SUMMARY UNK a7 a7
B 2 RACK NUL NUL NUL
V 2.1 AMPS-1 UNK a5 a5
B 2.2 AMPS-2 UNK a5 a5
V 2.2 GAIN 0 i2ur i2ur
V 20.1 PRIVATE 0 a9 NUL
V 21.4.1 FIR NUL r8192 r8192
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "X_MIB_init.dat").write_text(INIT)
    return tmp_path


def points(mib):
    return {point.name: point for point in describe(mib).points}


def test_an_init_file_gives_what_can_be_polled(folder):
    mib = load_mib(folder / "X_MIB_init.dat")
    own = {label: e.type.name for label, e in mib.entries.items() if label not in RESERVED}
    assert own == {"AMPS-1": "a5", "AMPS-2": "a5", "GAIN": "i2ur", "FIR": "r8192"}
    assert mib.branches["RACK"] == ("AMPS-1", "AMPS-2", "GAIN")
    assert RESERVED.keys() <= mib.entries.keys()
    assert not mib.branch_reads


@pytest.mark.parametrize("name", ["copy.txt", "COPY.DAT"])
def test_an_init_file_reads_the_same_however_it_was_saved(folder, name):
    text = "# racks\n\n" + INIT.replace("V ", "  v\t").replace("a5\n", "A5 # note\n")
    (folder / name).write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert load_mib(folder / name) == load_mib(folder / "X_MIB_init.dat")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("V 3 A UNK a3", "expected six fields"),
        ("X 3 A UNK a3 a3", "neither B"),
        ("V three A UNK a3 a3", "not an index"),
        ("V 3 A UNK a3 i3u", '"i3u" is not'),
        ("V 3 A/B UNK a3 a3", "not a label"),
        ("V 3 GAIN UNK a3 a3", "another type on line 7"),
    ],
)
def test_a_bad_row_is_named(folder, row, cause):
    (folder / "bad.dat").write_text(INIT + row)
    with pytest.raises(FileError, match=f"bad.dat:10: .*{cause}"):
        load_mib(folder / "bad.dat")


def test_yaml_refines_an_init_file_and_a_label_beats_a_pattern(folder):
    mib = mib_of(
        folder,
        """include: X_MIB_init.dat
entries:
  AMPS-2: {unit: mA, Max-Alarm: 9, name: second}
  AMPS-*: {type: float, unit: A, period: 20, max_warning: 5}
  FIR: {skip: yes}
  DOOR:
  S{08..10}: int
branches: [RACK]""",
    )
    found = points(mib)
    assert list(found)[6:] == [*("AMPS-1", "second", "GAIN", "DOOR", "S08", "S09", "S10")]
    assert (found["second"].label, found["second"].unit) == ("AMPS-2", "mA")
    assert (found["AMPS-1"].dtype, found["AMPS-1"].unit) == (DataType.FLOAT64, "A")
    second = mib.entries["AMPS-2"]
    assert second.period == 20
    assert (found["second"].max_warning, found["second"].max_alarm) == (5, 9)
    assert mib.split("RACK", b"  1.5  2.5\0 ")["GAIN"] == b"\0 "


def test_a_family_is_ordered_by_number_and_keeps_its_gaps(folder):
    mib = mib_of(
        folder,
        """entries:
  POL2_11: float
  POL2_{8..9}: float
  POL2_8: {skip: true}
  POL2_*: {spectrum: pol2}""",
    )
    assert [entry and entry.label for entry in mib.families[0].members] == [
        *(None, "POL2_9", None, "POL2_11")
    ]
    assert points(mib)["pol2"].shape == (4,)
    assert "POL2_9" not in points(mib)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("entrys: {}", 2, "did you mean entries"),
        ("include: none.dat", 2, "no file"),
        (f"include: {'x' * 300}", 2, "name too long"),
        ("include: ~nobody-here/x.dat", 2, "unknown user"),
        ("include: mib.yaml", 2, "include itself"),
        ("entries: [A]", 2, "key: value"),
        ("entries:\n A: {units: V}", 3, "did you mean unit"),
        ("entries:\n A:\n  period: 0", 4, "period 0 is not between"),
        ("entries:\n A: double", 3, 'type "double" is not'),
        ("entries:\n A: {unit: [V]}", 3, "one value"),
        ("entries:\n A: {max_alarm: 3}", 3, "needs a type that is a number"),
        ("entries:\n A: {type: int, min_alarm: 3, max_warning: 2}", 3, "lower limit"),
        ("entries:\n A: {type: f4, width: 8}", 3, "4 bytes wide"),
        ("entries:\n A B: int", 3, "not a label"),
        ("entries:\n A*: int", 3, "matches no label"),
        ("entries:\n A{1..999999999}: int", 3, "20,000 at most"),
        ("entries:\n A{1..15000}:\n B{1..15000}:", 4, "limit of 20,000"),
        ("entries:\n" + "".join(f" A{n}*:\n" for n in range(201)), 203, "200 patterns"),
        ("entries:\n SUMMARY: int", 3, '"type" is not a key here'),
        ("entries:\n A:\n B: {name: A}", 4, "taken by A"),
        ("entries:\n A1: {spectrum: s}\n B1: {spectrum: s}", 4, "differ in one number"),
        ("entries:\n A{1..2}: {spectrum: s}\n A2: int", 4, "one type"),
        ("branches: [RACK]", 2, "no included file has a branch"),
        ("entries: {A: int}\nbranches: {B: [A]}", 3, "A needs a width"),
        ("entries: {A: r8000, C: r200}\nbranches: {B: [A, C]}", 3, "a reply holds 8146"),
    ],
    ids=range(25),
)
def test_a_mistake_is_named_with_its_line(folder, text, line, cause):
    with pytest.raises(FileError, match=f"mib.yaml:{line}: .*{cause}"):
        mib_of(folder, text)


@pytest.mark.parametrize("text", ["", "entries: {A: int}", "version: 2"])
def test_the_version_is_required(folder, text):
    (folder / "mib.yaml").write_text(text)
    with pytest.raises(FileError, match="version"):
        load_mib(folder / "mib.yaml")


def test_the_manuals_example_loads(tmp_path):
    labels = ["SHL-ECS", "TEMPERATURE", "CURRENT-R1", "VOLTAGE-R1", "WX-UPDATE"]
    rows = ["B 3 SHL-ECS NUL NUL NUL", *(f"V 3.1 {label} UNK a10 a10" for label in labels[1:])]
    (tmp_path / "SHL_MIB_init.dat").write_text("\n".join(rows))
    manual = (ROOT / "docs/reference/mcs.md").read_text(encoding="utf-8")
    example = manual[manual.index("version: 1") :].partition("```")[0]
    (tmp_path / "mib.yaml").write_text(example, encoding="utf-8")
    mib = load_mib(tmp_path / "mib.yaml")
    assert mib.branch_reads == ("SHL-ECS", "RACK1")
    assert {"WX-UPDATED", "sensorTemperatures"} <= points(mib).keys()


@pytest.mark.parametrize("options", ["i1u, max_alarm: 300", "i2u, min_alarm: -1"])
def test_a_limit_that_the_type_cannot_hold_is_refused(folder, options):
    with pytest.raises(ValueError, match=r"mib.yaml:2: A has .* takes limits from 0 to"):
        mib_of(folder, f"entries: {{A: {{type: {options}}}}}")


def test_a_label_in_another_case_than_the_included_one_is_refused_unless_that_is_skipped(tmp_path):
    (tmp_path / "x.dat").write_text("V 2.1 TEMP 0 a5 a5\n")
    text = "include: x.dat\nentries:\n  Temp: {type: float, max_alarm: 9}"
    with pytest.raises(FileError, match=":4: Temp and TEMP differ only in letter case"):
        mib_of(tmp_path, text)
    assert mib_of(tmp_path, text + "\n  TEMP: {skip: true}").entries["Temp"].limits


def test_yamls_surprises_keep_their_plain_meaning(tmp_path):
    text = "entries:\n  NO: {type: float, unit: ON, min_alarm: 1e-6, max_alarm: 010}\n  1.10: int"
    entries = mib_of(tmp_path, text).entries
    assert (entries["NO"].unit, entries["1.10"].type.name) == ("ON", "int")
    assert entries["NO"].limits == {"min_alarm": 1e-6, "max_alarm": 10}


def test_spectra_and_patterns_cannot_multiply_a_short_file(folder, monkeypatch):
    sparse = "".join(f"  {x}{n}: {{spectrum: s{x}}}\n" for x in "AB" for n in (1, 10_001))
    with pytest.raises(FileError, match=":6: the spectra are over the limit of 20,000 elements"):
        mib_of(folder, f"entries:\n{sparse}")
    monkeypatch.setattr("ska_elements.protocols.mcs.mib_file.MAX_NAMED", 25)
    for keys in (["A{0..9}", "A*", "A?"], ["A{0..9}", "A{1..9}", "A{2..9}"]):
        with pytest.raises(FileError, match=r":5: patterns .* limit of 25 matches"):
            mib_of(folder, "entries:\n" + "".join(f"  {key}:\n" for key in keys))


def test_an_init_files_branches_are_limited_and_share_their_leaves(folder):
    (path := folder / "a.dat").write_text(INIT + "B 2 TWIN NUL NUL NUL\n")
    branches = load_mib(path).branches
    assert branches["TWIN"] is branches["RACK"]
    path.write_text("".join(f"B 2 B{number} NUL NUL NUL\n" for number in range(20_001)))
    with pytest.raises(FileError, match=":20001: over the limit of 20,000 branches"):
        load_mib(path)


def test_text_that_yaml_takes_for_an_anchor_is_refused(tmp_path):
    (tmp_path / "mib.yaml").write_text("version: 1\nentries:\n  A: {description: &B and C}\n")
    with pytest.raises(FileError, match=r'mib\.yaml:3: YAML takes "&B" for an anchor'):
        load_mib(tmp_path / "mib.yaml")


def test_a_label_may_have_a_dash_a_plus_or_a_point(tmp_path):
    assert "PSU-A+3.3V" in mib_of(tmp_path, "entries: {PSU-A+3.3V: float}").entries


@pytest.mark.parametrize(
    ("options", "sent", "value"),
    [
        ("type: int, scale: 0.1", b"34", 3.4),
        ("type: float, scale: 0.1", b" 0.7", 0.07),
        ("type: float, offset: -273.15", b"300", 26.85),
        ("type: i1u, scale: 5/8, offset: -300, min_alarm: -299.5", b"\x10", -290),
        ("type: float, scale: -1", b"UNK", None),
    ],
)
async def test_scale_and_offset_give_the_value_in_its_unit(folder, options, sent, value):
    (folder / "mib.yaml").write_text(f"version: 1\nentries:\n  AMPS: {{{options}}}\n")
    mib, seen = load_mib(folder / "mib.yaml"), Snapshot()
    await seen.describe(describe(mib))
    Mirror(mib, seen).value("AMPS", sent)
    assert (points(mib)["AMPS"].dtype, seen.readings["AMPS"].value) == (DataType.FLOAT64, value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("scale: 0.1", "needs a type that is a number"),
        ("type: bool, offset: 1", "needs a type that is a number"),
        ("type: int, scale: 0", "scale of 0"),
        ("type: int, scale: 1/0", "divides by zero"),
        ("type: int, scale: tenth", 'scale "tenth"'),
    ],
)
def test_a_scale_that_cannot_be_meant_is_refused(folder, options, cause):
    (folder / "mib.yaml").write_text(f"version: 1\nentries:\n  AMPS: {{{options}}}\n")
    with pytest.raises(FileError, match=f"mib.yaml:3: .*{cause}"):
        load_mib(folder / "mib.yaml")
