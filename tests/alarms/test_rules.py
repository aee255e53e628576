import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.alarms.rules.rule import load_string, make_rule, parse_rule
from ska_elements.alarms.rules.rulefile import read_rules


def test_elettras_units_and_escapes():
    rule = parse_rule(
        r"tag=a.b-c;formula=(a/b/c/d == 1);on_delay=2;off_delay=250ms;shlvd_time=10;"
        r"group=gr_RF|gr_vac;message=x\;y;;z=1;on_command=A/b/c/Go;off_command=;enabled=0;"
    )
    assert (rule.on_delay, rule.off_delay, rule.shlvd_time) == (2, 0.25, 600)
    assert (rule.group, rule.message) == (("gr_rf", "gr_vac"), "x;y;z=1")
    assert (rule.on_command, rule.off_command, rule.enabled) == ("a/b/c/Go", "", False)
    assert parse_rule("tag=a;formula=1;shlvd_time=-1").shlvd_time == 0


@given(st.text(alphabet="a;\\= \n", max_size=8), st.text(alphabet="a;\\", max_size=4))
def test_any_text_survives_the_load_string(message, url):
    rule = make_rule([("tag", "a"), ("formula", "1"), ("message", message), ("url", url)])
    assert parse_rule(rule.text) == rule
    again = parse_rule(load_string(rule, True))
    assert (again.message, again.url) == (message.strip(), url)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ("formula=1", "tag is missing"),
        ("tag=a", "formula is missing"),
        ("tag=a b;formula=1", "letters, digits"),
        ("tag=summary;formula=1", "alarmSummary is one of the handler's own"),
        ("tag=a;formula=1;message=x;y", r"semicolon in text as \;"),
        ("tag=a;formula=1;formula=2", "given twice"),
        ("tag=a;formula=1;ondelay=2", "did you mean on_delay?"),
        ("tag=a;formula=1;on_delay=-1", "not a duration"),
        ("tag=a;formula=1;on_delay=1e99", "and 366 days"),
        ("tag=a;formula=1;priority=urgent", "not one of highest"),
        ("tag=a;formula=1;on_command=a/b/c", "not domain/family/member/Command"),
        ("tag=a;formula=a/b/c/d == 1;deadband=1", "needs a formula that compares"),
        ("tag=a;formula=a/b/c/d > 1;deadband=1;clear=1", "not both"),
        ("tag=a;formula=1;suppress=(", "rule a: suppress column 2"),
        ("tag=a;formula=1;message=" + "x" * 2001, "more than 2000"),
        ("tag=a;" + "x" * 40_000, "at most 32,768"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_rules_are_explained(fields, cause):
    with pytest.raises(ValueError) as caught:
        parse_rule(fields)
    assert cause in str(caught.value)


HOT = "tag=Hot;formula=max(a/b/c/t, 0) > 40;on_delay=0.5;group=rx|cryo;message=40 °C"
OFF = "tag=Off;formula=a/b/c == OFF"
SAVED = {
    "list.yaml": "version: 1\nrules:\n- tag: Hot\n  formula: max(a/b/c/t, 0) > 40\n"
    "  on_delay: 0.5\n  groups: [rx, cryo]\n"
    "  message: 40 °C\n  url:\n- tag=Off;formula=a/b/c == OFF\n",
    "named.yml": "Hot: {formula: 'max(a/b/c/t, 0) > 40', On-Delay: 0.5, group: rx|cryo, "
    "message: 40 °C}\nOff: a/b/c == OFF\n",
    "strings.txt": f"# remark\n{HOT}\n\n{OFF}\n",
    "commas.csv": "tag,formula,on_delay,group,message\n"
    'Hot,"max(a/b/c/t, 0) > 40",0.5,rx|cryo,40 °C\nOff,a/b/c == OFF\n',
    "european.CSV": "Receiver alarms;;\n\n;Message;TAG ;Formula;On delay;Groups;Owner\n"
    ";40 °C;Hot;max(a/b/c/t, 0) > 40;0,5;rx|cryo;RF\n;;;;;;\n;;Off;a/b/c == OFF;;;\n",
    "tabs.tsv": "tag\tformula\ton_delay\tgroup\tmessage\n"
    "Hot\tmax(a/b/c/t, 0) > 40\t0.5\trx|cryo\t40 °C\n# remark\nOff\ta/b/c == OFF\t\t\t\n",
}


def read(tmp_path, name, text, encoding="utf-8"):
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    return read_rules(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(tmp_path, name, encoding):
    file = read(tmp_path, name, SAVED[name], encoding)
    assert not file.mistakes
    assert [rule.text for _, rule in file.rules] == [HOT, OFF]


@pytest.mark.parametrize(
    ("name", "text", "mistake"),
    [
        ("a.yaml", "- tag: A\n  formula: 1\n  latch: maybe\n- {tag: Ok, formula: 1}", ":3: rule A"),
        ("a.yaml", "A:\n  formula: [1]\nOk: 1", ":2: formula takes text"),
        ("a.yaml", "Ok: 1\nOk: 2", ":2: duplicate"),
        ("a.yaml", "rules:\n  Ok: 1\nB: 1", ':3: "B" is outside rules'),
        ("a.csv", "tag,formula\nA,max(1,2)\nOk,1", ":2: has more cells"),
        ("a.csv", 'tag,formula\nA,"1\nOk,1', ":2: a quotation mark is not closed"),
        ("a.csv", 'tag,formula,message\nOk,1,"a\nb"\nA,>', ":4: rule A: formula column 1"),
        ("a.csv", "tag,formula,deadbnd\nOk,1,2", "did you mean deadband?"),
        ("a.csv", "tag;formula;on_delay\nA;1;1,500\nOk;1", '"1,500" may be thousands'),
        ("a.csv", "tag;formula;on_delay\nA;1;1.500\nOk;1", '"1.500" may be thousands'),
    ],
)
def test_one_bad_rule_in_a_file_stops_no_other(tmp_path, name, text, mistake):
    file = read(tmp_path, name, text)
    assert [rule.tag for _, rule in file.rules] == ["Ok"]
    assert len(file.mistakes) == 1
    assert mistake in str(file.mistakes[0])


@pytest.mark.parametrize(
    ("name", "text", "mistake"),
    [
        ("a.csv", "A,1", "no header row"),
        ("a.csv", "tag,formula", "holds no rules"),
        ("a.csv", "tag,formula,Tag\nA,1,B", "two columns called tag"),
        ("a.yaml", "", "holds no rules"),
        ("a.yaml", "version: 2\nrules: {A: 1}", "only version 1"),
    ],
)
def test_a_file_without_usable_rules_says_so(tmp_path, name, text, mistake):
    file = read(tmp_path, name, text)
    assert not file.rules
    assert mistake in str(file.mistakes[0])


def test_a_row_that_starts_with_a_hash_is_skipped_only_if_it_is_surely_a_comment(tmp_path):
    rows = ["ticket,tag,formula", "# Cryostat", "#12,A,1", "7,#B,1", "#9,#C,1", "8,D,1"]
    (tmp_path / "rules.csv").write_text("\n".join(rows))
    file = read_rules(tmp_path / "rules.csv")
    assert [rule.tag for _, rule in file.rules] == ["D"]
    assert [(each.line, "starts with #" in each.cause) for each in file.mistakes] == [(3, True)]


def test_text_that_yaml_takes_for_an_anchor_is_a_mistake(tmp_path):
    path = tmp_path / "r.yaml"
    path.write_text("A:\n  formula: 1\n  message: &more than one pump\n  suppress: &B C\n")
    found = [(each.line, each.cause.split(",")[0]) for each in read_rules(path).mistakes]
    assert found == [
        (3, 'YAML takes "&more" for an anchor'),
        (4, 'YAML takes "&B" for an anchor'),
    ]


def test_a_null_that_was_typed_gets_a_note(tmp_path):
    path = tmp_path / "r.yaml"
    path.write_text(
        "A:\n  formula: 1\n  message: null\n  group: [rx, NULL]\n  url:\n  response: 'null'\n"
    )
    found = read_rules(path)
    [(_, rule)] = found.rules
    assert (rule.message, rule.group, rule.response, found.mistakes) == ("", ("rx",), "null", [])
    assert [(note.line, note.cause) for note in found.notes] == [
        (3, "null gives message no value; quote it if it is text"),
        (4, "NULL gives group no value; quote it if it is text"),
    ]
