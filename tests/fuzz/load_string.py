"""Any Load string is refused with a cause, or gives a rule that survives being stored and shown."""

import contextlib
import dataclasses
import math

from ska_elements.alarms import operations
from ska_elements.alarms.importers import importing
from ska_elements.alarms.importers.sources import Source
from ska_elements.alarms.rules.rule import load_string, parse_rule, split_fields
from ska_elements.parsing.tree import plain
from ska_elements.parsing.yaml_reader import parse_tree

SEEDS = [
    b"tag=Hot;formula=(a/b/c/x > 40);on_delay=0.5;off_delay=2min;priority=high;shlvd_time=-1",
    rb"tag=a.b-c;formula=1;group=rx|none,cryo;message=a\;b;;c;url=http://x/?a=b\ ;enabled=0",
    b"Tag = A; formula=x>1; deadband=1e-3; latching=yes; suppress=B; Expected response=Look",
    b"tag=A;formula=a&&b||c;clear=0;on_command=a/b/c/Off;off_command=tango://h:1/a/b/c/On;cause=x",
    b"Hot;user=operator;comment=reset;duration=10min",
]


def check(data):
    text = data.decode("latin-1").replace("\0", "")  # as Tango delivers it
    with contextlib.suppress(ValueError):
        seconds = operations.read_request(list(split_fields(text)), "desk", timed=True).seconds
        assert seconds is None or 0 <= seconds < math.inf
    found = importing.convert([Source({"alarmlist": [text]})], "elettra")
    for result in found.rules:
        written = plain(parse_tree(found.as_yaml(), "imported"))["rules"]
        assert written == ([dict(result.rule.written)] if result.rule else "")
    try:
        rule = parse_rule(text)
    except ValueError:
        return
    assert parse_rule(rule.text) == rule
    shown = parse_rule(load_string(rule, rule.enabled))
    for field in dataclasses.fields(rule):
        ours, theirs = getattr(rule, field.name), getattr(shown, field.name)
        if field.compare and field.name != "written":
            assert ours == theirs or math.isclose(ours, theirs, abs_tol=1e-9), field.name
    assert [each.text for each in shown.formulas] == [each.text for each in rule.formulas]
