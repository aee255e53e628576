"""What people type: URLs, patterns and times to live."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.archive.expiry import Lifetime, hours_to_live
from ska_elements.archive.location import File, locate, parse_url
from ska_elements.archive.selection import Pattern, Selection
from ska_elements.parsing.times import parse_instant

HOME, AWAY = "tango://here:1/", "tango://there:2/"


def test_urls():
    for text in ("sqlite:///a/b c.db", "SQLite:////a/b c.db", "/a/b c.db", Path("/a/b c.db")):
        assert locate(text) == File(Path("/a/b c.db"))
    server = parse_url("mysql://me:p%40ss@[::1]/hdbpp")
    assert (str(server), server.password) == ("mariadb://me@[::1]:3306/hdbpp", "p@ss")
    assert "p@ss" not in repr(server)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cassandra://me:secret@host/db", "is not of the form"),
        ("me:secret@host/db", "is not of the form"),
        ("mariadb://me:secret@host", "needs a user, a host and a database"),
        ("mariadb://me:secret/x@host/db", "needs %-escapes"),
        ("mariadb://me:secret@host/db?ssl=1", "takes no options"),
        ("mariadb://me:p@secret/secret@host", "needs %-escapes"),
        ("sqlite://relative.db", "absolute path"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(text, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        locate(text)
    assert "secret" not in str(caught.value)


def chosen(include, exclude=(), facility=HOME, device="lab/rx/1"):
    selection = Selection(*([Pattern.parse(p) for p in side] for side in (include, exclude)), HOME)
    if facility not in selection.include or not selection.wants_device(facility, device):
        return None
    labels = {"Temp": "rx.temp", "State": "State", "wave": "A:wave[]"}
    return {name.rpartition("/")[2] for name in selection.choose(facility, device, labels)}


def test_patterns():
    for pattern in ("*", "LAB/*", "lab/rx/1", "*/rx/?", "lab/*/*/*", "here:1", f"{HOME}*"):
        assert chosen([pattern]) == {"temp", "state"}, pattern
    assert chosen(["*temp"]) == chosen(["*"], ["*/state"]) == {"temp"}
    assert chosen(["lab/*/temp"]) == chosen(["*"], ["lab/*/state"]) == {"temp"}
    assert chosen(["*/wave"]) == chosen(["lab/*/wave"]) == {"wave"}
    assert chosen(["*/wav*"]) == set()
    assert chosen([AWAY], ["*/temp", f"{HOME}*"], AWAY) == {"state"}
    for unwatched in (["lab/rx/2"], ["mid/*"], [AWAY]):
        assert chosen(unwatched) is None
    assert chosen(["*"], ["lab/rx/1"]) is chosen(["*"], device="dserver/a/b") is None
    assert chosen(["dserver/*"], device="dserver/a/b")


def test_an_alarm_handlers_lists_are_archived_only_by_name():
    def archived(*include):
        labels = dict.fromkeys(["alarmList", "alarmNormal", "activeAlarms", "alarmWind"], "")
        selection = Selection([*map(Pattern.parse, include)], [], HOME)
        return {name.rpartition("/")[2] for name in selection.choose(HOME, "a/b/c", labels)}

    assert archived("*") == {"alarmwind"}
    assert archived("*", "*/activeAlarms") == {"alarmwind", "activealarms"}


@pytest.mark.parametrize(
    "text", ["temp", "a/b", "a/b/c/d/e", "a/*, b/*", "tango://*:1/a/*", "a//*"]
)
def test_a_pattern_that_cannot_match_is_refused(text):
    with pytest.raises(ValueError, match=r"is not|can match no"):
        Pattern.parse(text)


def test_the_first_time_to_live_that_matches_counts():
    lines = tuple(map(Lifetime.parse, ["lab/*/alarmX = Forever", "lab/*=36 hours", "* = 1y"]))
    names = ["lab/a/1/alarmx", "lab/a/1/x", "mid/a/1/x"]
    assert [hours_to_live(lines, HOME + name) for name in names] == [None, 36, 8760]
    respelt = tuple(map(Lifetime.parse, [f"{AWAY}* = forever", "* = 1d"]))
    assert hours_to_live(respelt, f"{HOME}a/b/c/d", f"{AWAY}a/b/c/d") is None
    for text in ("30d", "* = 30", "* = 0d", "* = 6M", "* = 60M", "* = 90min", "* = -1d", "= 1d"):
        with pytest.raises(ValueError, match="is not"):
            Lifetime.parse(text)


@given(st.text(max_size=30) | st.text("0123456789-:+TZ .hdago*/=@[]", max_size=30))
def test_any_text_gives_a_result_or_a_value_error(text):
    for parse in (
        parse_instant,
        Pattern.parse,
        Lifetime.parse,
        lambda t: parse_url(f"mysql://{t}"),
    ):
        try:
            assert parse(text) is not None
        except ValueError as error:
            assert str(error)
