import contextlib
import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.parsing.text import FileError
from ska_elements.parsing.tree import plain
from ska_elements.parsing.yaml_reader import parse_tree


def read(text):
    return plain(parse_tree(text, "f"))


def test_scalars_stay_as_they_were_typed():
    words = ["ON", "NO", "1e-6", "010", "1.10", "12:30", "0x1F", "2020-01-01", "1_000"]
    assert read(f"ON: [{', '.join(words)}]") == {"ON": words}


def test_values_and_the_lines_of_a_block_know_their_place():
    root = parse_tree("# title\na:\n  - x\n\n  - y\nB: |\n  one\n\n  two\n", "f")
    assert [item.line for item in root.get("a").items] == [3, 5]
    assert [(each.text, each.line) for each in root.get("b").lines()] == [("one", 7), ("two", 9)]


def test_a_merge_gives_way_to_keys_of_its_own():
    assert read("a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}")["b"] == {"x": "1", "y": "3"}


@pytest.mark.parametrize("indent", ["\t", "\xa0\xa0"])
def test_other_indentation_reads_like_spaces(indent):
    assert read("a:\n>b:\n>>- c\n>d: e".replace(">", indent)) == {"a": {"b": ["c"], "d": "e"}}


def test_a_stray_tab_is_read_where_only_one_nesting_fits():
    assert read("a:\n  b: 1\n\tc: 2") == {"a": {"b": "1", "c": "2"}}
    assert read("a:\n  b:\n\tc: 1\n    d: 2") == {"a": {"b": {"c": "1", "d": "2"}}}


NESTED = """---
a:
    b: "x: y"  # it's
    c:
    - d: 'two
        lines: here'
      e: |
        f: 1
          g
    - - h
        and more
    i: {j: [1,
        2], k: 3}
    l:
        text
"""


@given(st.sampled_from([2, 4, 8]), st.lists(st.booleans(), min_size=15, max_size=15))
def test_tabs_among_spaces_give_what_the_editor_showed_or_name_a_line(width, tabbed):
    lines = NESTED.splitlines()
    for at in (at for at, has_tabs in enumerate(tabbed) if has_tabs):
        tabs = (len(lines[at]) - len(lines[at].lstrip())) // width
        lines[at] = "\t" * tabs + lines[at][tabs * width :]
    try:
        assert read("\n".join(lines)) == read(NESTED)
    except FileError as error:
        assert "depends on the width of a tab" in str(error)


def test_no_break_spaces_in_the_layout_are_spaces_and_those_in_a_value_are_kept():
    assert read("a:\xa0b\xa0c\nd:\n-\xa0e:\xa0f") == {"a": "b\xa0c", "d": [{"e": "f"}]}


def test_json_escapes_beyond_the_basic_plane_are_read():
    data = {"title": "\U0001f52d", "literal": r"\ud83d\udd2d"}
    assert read(json.dumps(data)) == data


def test_repeated_keys_can_be_collected():
    mistakes = []
    assert plain(parse_tree("a: 1\na: 2\na: 3", "f", mistakes)) == {"a": "1"}
    assert [mistake.line for mistake in mistakes] == [2, 3]


@pytest.mark.parametrize(
    "line",
    [
        "message: Pump #2 is hot",
        "message: #2 pump is hot",
        "message: 20 °C at the pump # 2",
        "message: see ticket #A7",
        "description: LNA1 #2 stage",
        "Location: Hut #2",
        "rules:\n  - tag=Hot;formula=1;message=Pump #2",
        "message: the pump\n  named #A7",
        "rules:\n  - tag=Hot;message=Pump # two;priority=high",
    ],
)
def test_a_comment_that_may_be_the_rest_of_a_value_is_refused(line):
    place = 2 + line.count("\n")
    with pytest.raises(FileError, match=f'f:{place}: YAML takes "#.*quote the whole value'):
        read(f"é: ü\n{line}\n")


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("a: 7147 #default", "7147"),
        ("a: 7147 #1 receiver", "7147"),
        ("a: lab/rx/1 #1 receiver", "lab/rx/1"),
        ("a: 10 min #2 was too short", "10 min"),
        ("a: true #1", "true"),
        ("a: {class: X #1\n}", {"class": "X"}),
        ("a:\n  formula: a/b/c/t > 5 #5K", {"formula": "a/b/c/t > 5"}),
        ("a: tag=A;message=Hot;priority=high #1", "tag=A;message=Hot;priority=high"),
        ("a: 5 # 5 seconds", "5"),
        ("a: t > 5 # 5 K is the limit", "t > 5"),
        ("a: mode off # as at the start", "mode off"),
        ("a: Pump  #2", "Pump"),
        ("a: 'Pump #2' #2", "Pump #2"),
        ("a: Pump#2", "Pump#2"),
        ("a: |\n  Pump #2", "Pump #2"),
        ("a: #2\n  - x", ["x"]),
    ],
)
def test_an_ordinary_comment_is_one(line, value):
    assert read(line) == {"a": value}


@pytest.mark.parametrize(
    "lines",
    [
        "a: &B than one pump",
        "a: &B",
        "a: &B 'quoted'",
        "a: [A, &B C]",
        "&B a: C",
        "a: &B C\nb: &B D\nc: *B",
        "a: &B C\nb: &B [D]\nc: *B",
    ],
)
def test_an_anchor_on_a_scalar_is_refused_unless_an_alias_uses_it(lines):
    with pytest.raises(FileError, match=r'f:2: YAML takes "&B" for an anchor.*quote the whole'):
        read(f"z: 1\n{lines}\n")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("b: &B C\na: *B", "C"),
        ("b: &A [&B C]\na: *B", "C"),
        ("a: &B [C]", ["C"]),
        ("b: &B [C]\nc: &B [D]\na: *B", ["D"]),
        ("a: &B {C: D}", {"C": "D"}),
        ("a: '&B C'", "&B C"),
        ("a: A &B && C", "A &B && C"),
    ],
)
def test_an_ampersand_that_takes_no_text_away_is_accepted(text, value):
    assert read(text)["a"] == value


LAUGHS = "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(20))
LADDER = "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(2000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", 'f:3: duplicate "a"; it is already on line 1'),
        ("a: 1\n---\nb: 2", "f:3: a second document"),
        ("a:\n  b: 1\n c: 2", "f:3: .*check the indentation"),
        ("a:\n    b:\n\tc: 1", "f:3: the meaning depends on the width of a tab"),
        ("a:\n\tb: 1\nc:\n    d:\n\te: 1", "f:5: the meaning depends on the width of a tab"),
        ("a:\n  b: 1\n\tc: 2\n d: 3", "f:4: .*check the indentation"),
        ("a: !!python/name:os.system", "f:1: the tag .* is not supported"),
        ("a: &a [*a]", "f:1: nested deeper"),
        ("a: *a", r"f:1: \*a is no earlier anchor"),
        ("```yaml\na: 1\n```", "f:1: ``` is neither YAML nor JSON"),
        ('// title\n{\n  "a": 1\n}', "f:1: // is neither YAML nor JSON"),
        ("a: {limit: 5,5}", 'f:1: "5" is not "name: value".*comma'),
        ("a: {b: , message: Hot, very hot}", 'f:1: "very hot" is not "name: value"'),
        ("[a]: 1", "f:1: a key must be plain text"),
        ("<<: 1", "f:1: << merges only mappings"),
        ("é: 1\nb: \x07", "f:2: holds a control character"),
        ("[" * 40 + "]" * 40, "f:1: nested deeper than the limit of 32"),
        ("[" * 100_000, "f:1: nested deeper than the limit of 32"),
        (LADDER, "nested deeper"),
        (LAUGHS, "over the limit"),
        (f"a: &a {'x' * 2**20}\nb: [{'*a,' * 40}]", "over the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_with_its_line(text, message):
    with pytest.raises(FileError, match=message):
        read(text)


WORDS = st.text(st.characters(max_codepoint=255), max_size=20)
DATA = st.recursive(
    WORDS, lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner), max_leaves=8
)


@given(st.dictionaries(WORDS, DATA, max_size=3))
def test_what_other_programs_write_is_read_back(data):
    assert read(yaml.safe_dump(data)) == data
    assert read(json.dumps(data, indent="\t")) == data


@given(st.text(" \t\n-:[]{}&*!|>'\"a#<?,\\%U"))
def test_any_text_gives_a_tree_or_a_file_error(text):
    with contextlib.suppress(FileError):
        assert isinstance(read(text), str | list | dict)
