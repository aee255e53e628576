import re

import pytest

from ska_elements.actions.language import parse_action, parse_actions, parse_line


@pytest.mark.parametrize("joint", ["\n", "\r\n", "; ", " then ", ", ", ", then ", " THEN "])
def test_actions_are_split_however_they_are_joined(joint):
    parts = [
        "call a/b/c say 'this; then call me, wait now'",
        "wait a/b/c/mode in (stow, park) within 90s",
        "write 'a/b/*' gain 3",
    ]
    assert [action.line for action in parse_actions(joint.join(parts))] == parts


@pytest.mark.parametrize(
    "line",
    [
        "Configure wait a/b/*/mode == 'on {id}' and a/b/c/x > {x.0} within 1.5s settle 0s",
        """Abort call a/b/c say "it's over" {id}""",
    ],
)
def test_an_action_can_be_written_and_read_again(line):
    action = parse_line(line)
    assert parse_line(action.line) == action


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wait a/b/c/x", "wait FORMULA within DURATION"),
        ("wait a/b/c/x within soon", "is not a duration"),
        ("wait a/b/c/x within 0s", "is not between"),
        ("wait a/b/c/x within 2s settle 3s", "is not between"),
        ("wait a/b/c/x = 1 within 5s", "formula column 9: '=' is not expected; compare with =="),
        ("wait on_target within 5s", "on_target is not an attribute"),
        ("wait a/b/c/x > {limit} within 5s", "{limit} has no value here"),
        (f"wait {'-' * 5000}a/b/c/x within 5s", "nests too deep"),
        ("call a/b/c", "call DEVICES NAME"),
        ("stow a/b/c", "is not of the form call"),
        ("", "is not of the form"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        parse_action(text)
