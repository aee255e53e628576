"""Formulas, rules, their files and imports, and rules that refer to one another."""

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Growth, Refusal, Strain, letters, numbered, saved
from ska_elements.alarms import operations
from ska_elements.alarms.importers import importing
from ska_elements.alarms.rules.catalogue import conflicts
from ska_elements.alarms.rules.rule import parse_rule
from ska_elements.alarms.rules.rulefile import read_rules
from ska_elements.formula.compiler import parse
from ska_elements.parsing.text import MAX_FILE_BYTES
from tests.alarms.rig import Rig

_RULES = limit("alarms.names.MAX_ALARMS", row="Rules in a file")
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


def _mistakes(path):
    return read_rules(path).mistakes


def _long_row(lines):
    return saved("r.csv", 'tag,formula,message\nA,1,"' + "x\n" * (lines - 1) + 'x"\n')


TRIALS = [
    Refusal(
        "formula, length",
        limit("formula.parser.MAX_LENGTH"),
        lambda n: "1".ljust(n),
        parse,
        "at most",
        far=1000,
    ),
    Refusal(
        "formula, depth",
        limit("formula.compiler.MAX_DEPTH"),
        lambda n: "-" * n + "a/b/c/d",
        parse,
        "nests",
        far=200,
    ),
    Refusal(
        "formula, nested chains",
        limit("formula.compiler._MAX_PARTS", 12),
        _nested_chains,
        parse,
        "too many chains",
        far=3,
    ),
    Refusal(
        "rule, length",
        limit("alarms.rule.MAX_RULE_LENGTH"),
        _RULE.ljust,
        parse_rule,
        "at most",
        far=1000,
    ),
    Refusal(
        "rule, message",
        limit("alarms.rule.MAX_TEXT"),
        lambda n: _RULE + "x" * n,
        parse_rule,
        "more than",
    ),
    Refusal(
        "rule file, rules",
        _RULES,
        lambda n: saved("r.txt", numbered("tag=A@;formula=1\n", n)),
        _last_mistake,
        "at most 20,000",
    ),
    Refusal(
        "rule file, bad lines",
        _RULES,
        lambda n: saved("r.txt", "tag=A\n" + "x\n" * n),
        _last_mistake,
        "at most 20,000",
        far=200,
    ),
    Refusal(
        "import, rules",
        _RULES,
        lambda n: saved("r.txt", numbered("A@:1\n", n)),
        _imported,
        "at most 20,000",
    ),
    Refusal(
        "alarm command, tags",
        _RULES._replace(size=_RULES.size + 3),
        lambda n: ["A"] * n,
        lambda tags: operations.read_request(tags, "desk"),
        "at most 20,000",
    ),
    Refusal(
        "formula, window",
        limit("formula.compiler.MAX_WINDOW"),
        "rate(a/b/c/d, {})".format,
        parse,
        "to 86400",
        far=10**9,
    ),
    Refusal(
        "rule, tag",
        limit("alarms.rule", 100),
        lambda n: f"tag={letters(n)};formula=1",
        parse_rule,
        "up to 100",
        far=100,
    ),
    Refusal(
        "rule, duration",
        limit("alarms.rule.MAX_DURATION"),
        "tag=A;formula=1;on_delay={}s".format,
        parse_rule,
        "366 days",
        far=10**9,
    ),
    Refusal(
        "rule file, lines to the header",
        limit("alarms.rulefile._HEADER_WITHIN"),
        lambda n: saved("r.csv", "x\n" * (n - 1) + "tag,formula\nA,1\n"),
        _mistakes,
        "header",
        far=10_000,
    ),
    Refusal(
        "rule file, lines of a row",
        limit("alarms.rulefile._MAX_ROW_LINES"),
        _long_row,
        _mistakes,
        "over 100 lines",
        far=100,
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
