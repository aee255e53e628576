import json
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.model import ElementError
from ska_elements.telmodel import groups
from ska_elements.telmodel.groups import Update, current, make_groups, read_update, with_update
from ska_elements.telmodel.items import parse_stored
from ska_elements.telmodel.store import Store


def declared(first="name=a; group=g; unit=m"):
    return make_groups(map(parse_stored, [first, "name=b; group=G; shape=2"]), [("g", 60)])


GROUPS = declared()
VALUES = {"a": 1.0, "b": [2.0, 3.0]}


def request(**fields):
    return json.dumps({"group": "G", "values": VALUES, **fields})


def test_an_update_has_the_groups_lifetime_and_begins_now_unless_it_says_otherwise():
    assert read_update(GROUPS, request(), 5)[1] == Update(VALUES, 5, 5, 60)
    with_bom = f"\ufeff{request()}\r\n".encode().decode("latin-1")
    assert read_update(GROUPS, with_bom, 5)[1].values == VALUES
    timed = request(activation_time="1970-01-01T01:00:09+01:00", lifetime=2)
    assert read_update(GROUPS, timed, 5)[1] == Update(VALUES, 5, 9, 2)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("{", "not JSON"),
        ("[" * 100_000, "nested deeper"),
        ('{"group": "g", "group": "g"}', "twice"),
        (request(group="h"), 'no group "h"'),
        (request(lifetim=1), "did you mean lifetime"),
        (request(lifetime=0), "lifetime 0 is not between"),
        (request(activation_time=1.7e12), "activation_time is Unix seconds"),
        (request(activation_time="31/01/2030"), "activation_time .* is not a time"),
        (request(values=VALUES | {"b": [1, float("nan")]}), r"values.b\[1\]: it is not a finite"),
        (request(values={"a": 1}), "changes as one, and lacks b"),
        (request(values=VALUES | {"c": 1}), 'no item "c"'),
        (request(values=VALUES | {"A": 1}), "an item twice"),
        (request(values=VALUES | {"b": [1, None]}), r"b\[1\] is null"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_update_names_its_field(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        read_update(GROUPS, text, 5)


def test_updates_that_could_never_hold_are_refused(monkeypatch):
    monkeypatch.setattr(groups, "MAX_PENDING", 1)
    updates = [Update(VALUES, 10, 10), Update(VALUES, 10, 50)]
    for new, complaint in [
        (Update(VALUES, 20, 15, 5), "expired"),
        (Update(VALUES, 20, 5), "activated later"),
        (Update(VALUES, 20, 60), "waiting for their time"),
    ]:
        with pytest.raises(ElementError, match=complaint):
            with_update(updates, new, 20)
    correction = Update(VALUES, 20, 50)
    assert with_update(updates, correction, 20) == [updates[0], correction]


def test_a_clock_that_is_set_back_neither_hides_nor_blocks_values():
    old, new = Update(VALUES, 100, 100), Update(VALUES, 50, 50)
    assert current([old], 50) is old
    assert with_update([old], new, 50) == [new]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-3, 6)), max_size=8))
def test_the_latest_activation_that_has_come_is_in_force_also_after_a_restart(steps):
    with tempfile.TemporaryDirectory() as folder:
        store, now, updates, accepted = Store(Path(folder, "model")), 100, [], {}
        for number, (pause, lead) in enumerate(steps):
            now += pause
            new = Update(VALUES | {"a": float(number)}, now, now + lead)
            with suppress(ElementError):
                before, updates = updates, with_update(updates, new, now)
                store.save(GROUPS[0], before, updates)
                accepted[new.activation_time] = new
            assert store.load(GROUPS[0]) == updates
            for moment in range(now, now + 7):
                latest = max((at for at in accepted if at <= moment), default=None)
                assert current(updates, moment) == accepted.get(latest)


def test_what_is_stored_is_not_misread_under_another_declaration_or_format(tmp_path):
    store = Store(tmp_path / "model")
    store.save(GROUPS[0], [], [Update(VALUES, 1, 1)])
    with pytest.raises(ValueError, match='a was stored in "m", not "mm"'):
        store.load(declared("name=a; group=g; unit=mm")[0])
    with pytest.raises(ValueError, match="not a list of 3"):
        store.load(declared("name=a; group=g; unit=m; shape=3")[0])
    assert store.load(GROUPS[0]) == [Update(VALUES, 1, 1)]
    with closing(sqlite3.connect(store.path)) as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(ElementError, match="format 2"):
        store.load(GROUPS[0])
    store.path.write_text("not a database" * 100)
    with pytest.raises(ElementError, match="model: file is not a database"):
        store.load(GROUPS[0])


def test_a_store_that_cannot_be_looked_for_is_not_taken_for_an_empty_one(tmp_path):
    with pytest.raises(ElementError, match="name too long"):
        Store(tmp_path / ("x" * 300)).load(GROUPS[0])


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[:4096],
        lambda whole: whole[:-1],
        lambda whole: whole[:4096] + bytes(4096) + whole[8192:],
        lambda whole: whole[:-4096] + bytes(4096),
    ],
)
def test_a_damaged_store_is_not_taken_for_a_new_one_and_is_left_alone(tmp_path, damage):
    path = tmp_path / "model"
    Store(path).save(GROUPS[0], [], [Update(VALUES, 1, 1)])
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ElementError, match="restore it"):
        Store(path).load(GROUPS[0])
    assert path.read_bytes() == damaged


@pytest.mark.parametrize("lose", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_store_that_is_lost_while_in_use_takes_no_more(tmp_path, lose):
    store, first = Store(tmp_path / "model"), Update(VALUES, 1, 1)
    store.save(GROUPS[0], [], [first])
    lose(store.path)
    with pytest.raises(ElementError, match="restore it"):
        store.save(GROUPS[0], [first], [first, Update(VALUES, 2, 9)])
