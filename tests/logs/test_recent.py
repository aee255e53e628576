import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ska_elements.logs import consumer, recent
from ska_elements.logs.recent import Query, Recent, from_json, parse_query
from ska_elements.logs.record import LoggingLevel, Record, Target


def filled(count, capacity=100):
    kept = Recent(capacity)
    for n in range(count):
        kept.add(Record(n, LoggingLevel(1 + n % 5), f"a/b/{n % 2}", f"Number {n}"))
    return kept


def times(kept, **query):
    return [r["time"] for r in kept.answer(parse_query(json.dumps(query)))["records"]]


def test_filters_combine_and_the_limit_takes_the_newest():
    kept = filled(20)
    assert times(kept, level="error", source="*/1") == [1, 5, 11, 15]
    assert times(kept, text="NUMBER 1", since=5, until=11.5, source=[]) == [10, 11]
    assert times(kept, limit=2, level=None) == [18, 19]
    assert times(kept, limit=2, after=0) == [0, 1]


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 8)), max_size=20))
def test_a_follower_gets_each_record_once_or_is_told_how_many_it_missed(steps):
    kept, seen, missed, added = Recent(10), [], 0, 0
    last = kept.last
    for count, limit in [*steps, (0, 10)]:
        for _ in range(count):
            kept.add(Record(added, LoggingLevel.INFO, "a/b/c", ""))
            added += 1
        answer = kept.answer(Query(after=last, limit=limit))
        last, missed = answer["last"], missed + answer["missed"]
        seen += [record["time"] for record in answer["records"]]
    assert seen == sorted(set(seen))
    assert len(seen) + missed == added


def test_an_id_from_another_life_gives_all_of_this_one():
    kept = filled(3)
    assert times(kept, after=kept.last - 10**6) == times(kept, after=kept.last + 1) == [0, 1, 2]


def test_memory_and_answers_are_bounded_by_their_text(monkeypatch):
    monkeypatch.setattr(recent, "MAX_TEXT", 45)
    monkeypatch.setattr(recent, "MAX_PAGE_TEXT", 20)
    kept = filled(20)
    assert times(kept, after=0) == [15, 16, 17]
    assert kept.answer(Query(after=0))["more"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[]", "must be an object"),
        ('{"limit": 1, "limit": 2}', "given twice"),
        ("[" * 9000, "nested deeper"),
        (" " * 20_000, "longer than the limit"),
        ('{"levl": 1}', "did you mean level"),
        ('{"level": "loud"}', 'level: "loud" is not one of'),
        ('{"limit": 0}', "limit: 0 is not"),
        ('{"since": NaN}', "since: it is not"),
        ('{"source": [1]}', "source: 1 is not text"),
        ('{"target": "storage"}', "neither"),
    ],
)
def test_a_bad_query_names_its_key(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_query(text)


def test_a_record_survives_both_of_its_forms():
    record = Record(1.5, LoggingLevel.WARNING, "a/b/c", "two\nlines")
    envelope = consumer.Envelope("ab12", 7, frozenset([Target.CENTRAL]))
    assert consumer.to_fields(record)[:4] == ["1500", "WARN", "a/b/c", "two\nlines"]
    assert consumer.from_fields(consumer.to_fields(record, envelope)) == [(record, envelope)]
    assert from_json(recent.to_json(1, record)) == record
    with pytest.raises(ValueError, match="not a log record"):
        from_json({"time": "now"})
    repeats = consumer.Repeats()
    assert [repeats.is_new(envelope), repeats.is_new(envelope)] == [True, False]


@pytest.mark.parametrize("stamp", ["", "nan", "-1", "1e400", "yesterday"])
def test_a_senseless_time_or_level_does_not_cost_the_message(stamp):
    before = time.time()
    [(record, envelope)] = consumer.from_fields([stamp, "NOTICE", " A/B/C", "text\n", "x", ""])
    assert record.time >= before
    assert (record.source, record.message, envelope) == ("a/b/c", "(NOTICE) text", None)
