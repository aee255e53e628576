"""Formulas, rules, their files and imports, and rules that refer to one another."""

from benchmarks.limits.trials import Growth, Refusal, Strain, numbered, saved
from ska_elements.alarms import actions, importing
from ska_elements.alarms.catalogue import conflicts
from ska_elements.alarms.names import MAX_ALARMS
from ska_elements.alarms.rule import MAX_RULE_LENGTH, MAX_TEXT, parse_rule
from ska_elements.alarms.rulefile import read_rules
from ska_elements.formula.compiler import MAX_DEPTH, parse
from ska_elements.formula.parser import MAX_LENGTH
from ska_elements.model.text import MAX_FILE_BYTES
from tests.alarms.rig import Rig

_RULE = "tag=A;formula=1;message="
_CHAIN = "tag=A@;formula=A@+\n"
parse("1")  # so that no child spends its time on building the parser


def _last_mistake(path):
    return read_rules(path).mistakes[-1:]


def _rules(path):
    return len(read_rules(path).rules)


def _conflicts(lines):
    return len(list(conflicts(lines, None)))


def _imported(path):
    return len(importing.convert(importing.read_source(path), "panic"))


def _annunciated(rules):
    rig = Rig(*rules)
    rig.set("a", 1)
    return len(rig.read("alarmUnacknowledged"))


def _nested_chains(depth):
    return "1<(" * depth + "1" + ")<1" * depth


TRIALS = [
    Refusal("formula, length", MAX_LENGTH, lambda n: "1".ljust(n), parse, "at most", far=1000),
    Refusal("formula, depth", MAX_DEPTH, lambda n: "-" * n + "a/b/c/d", parse, "nests", far=200),
    Refusal("formula, nested chains", 12, _nested_chains, parse, "too many chains", far=3),
    Refusal("rule, length", MAX_RULE_LENGTH, _RULE.ljust, parse_rule, "at most", far=1000),
    Refusal("rule, message", MAX_TEXT, lambda n: _RULE + "x" * n, parse_rule, "more than"),
    Refusal(
        "rule file, rules",
        MAX_ALARMS,
        lambda n: saved("r.txt", numbered("tag=A@;formula=1\n", n)),
        _last_mistake,
        "at most 20,000",
    ),
    Refusal(
        "rule file, bad lines",
        MAX_ALARMS,
        lambda n: saved("r.txt", "tag=A\n" + "x\n" * n),
        _last_mistake,
        "at most 20,000",
        far=200,
    ),
    Refusal(
        "import, rules",
        MAX_ALARMS,
        lambda n: saved("r.txt", numbered("A@:1\n", n)),
        _imported,
        "at most 20,000",
    ),
    Refusal(
        "alarm command, tags",
        MAX_ALARMS + 3,
        lambda n: ["A"] * n,
        lambda tags: actions.read_request(tags, "desk"),
        "at most 20,000",
    ),
    Strain(
        "rule file, a quotation mark open on every line",
        lambda: saved("r.csv", "tag,formula\n" + 'x","y\n' * (MAX_FILE_BYTES // 7)),
        _last_mistake,
        "at most 20,000",
    ),
    Growth(
        "formula, inputs",
        30,
        lambda n: numbered("a/b/c/x@ > 1", n, " or "),
        lambda text: len(parse(text).inputs),
    ),
    Growth(
        "rule file, YAML",
        100,
        lambda n: saved("r.yaml", numbered("- {tag: A@, formula: a/b/c/x@ > 1}\n", n)),
        _rules,
    ),
    Growth(
        "rule file, CSV",
        100,
        lambda n: saved("r.csv", "tag,formula\n" + numbered("A@,a/b/c/x@ > 1\n", n)),
        _rules,
    ),
    Growth(
        "rule file, Load strings",
        100,
        lambda n: saved("r.txt", numbered("tag=A@;formula=a/b/c/x@ > 1\n", n)),
        _rules,
    ),
    Growth(
        "rules in circles, pairs",
        100,
        lambda n: numbered("tag=A@;formula=B@\ntag=B@;formula=A@\n", n).split(),
        _conflicts,
    ),
    Growth(
        "rules that name an absent one",
        50,
        lambda n: numbered("tag=Hot@;formula=Hat@\n", n).split(),
        _conflicts,
    ),
    Growth(
        "rules in a chain, started and tripped",
        100,
        lambda n: [*numbered(_CHAIN, n).split(), f"tag=A{n};formula=d/f/a/x"],
        _annunciated,
    ),
    Growth("import, rules", 100, lambda n: saved("r", numbered("A@:a/b/c/x@>1\n", n)), _imported),
    Growth("import, a broken chain", 100, lambda n: saved("r", numbered("A@:A@+\n", n)), _imported),
]
