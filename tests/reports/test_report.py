import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.archive.history import from_json
from ska_elements.cli import main
from ska_elements.model import Quality
from ska_elements.reports import tables
from ska_elements.reports.alarms import alarms
from ska_elements.reports.availability import Condition, availability, judge
from ska_elements.reports.report import gather
from ska_elements.reports.sources import Database, journal_file
from ska_elements.reports.timeline import Period, Span
from tests.archive.rig import T0
from tests.reports.night import ENUMS, MARKUP, write_archive, write_journal

NIGHT = Period(T0, T0 + 1000)
SPAN = "--since", T0, "--until", T0 + 1000


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    return write_archive(folder), write_journal(folder)


@pytest.fixture(scope="module")
def rows(files):
    journals = [journal_file(files[1], NIGHT)]
    report = gather("lab", NIGHT, [Database(files[0])], journals, expected=["lab/Unseen/1"])

    def short(cell):
        return cell.removeprefix("2023-11-14 ")

    return {t.title: [tuple(map(short, row)) for row in t.rows] for t in tables.tables(report)}


def run(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == status, result.output
    assert not isinstance(result.exception, Exception)
    return result.output


def test_availability_downtime_and_what_is_not_known(rows):
    assert rows["Availability"] == [
        (
            "lab/dish/1",
            "65.0 to 80.0%",
            "7 min 30 s",
            "3 min 20 s",
            *["1 min 40 s"] * 2,
            "2 min 30 s",
        ),
        ("lab/sub/1", "70.0 to 100.0%", "11 min 40 s", "-", "-", "-", "5 min 00 s"),
        ("lab/unseen/1", "not known", "-", "-", "-", "-", "16 min 40 s"),
    ]
    assert [(row[1], row[2], row[4]) for row in rows["Downtime"]] == [
        ("down", "22:18:20", f"healthState is FAILED; {MARKUP}"),
        ("degraded", "22:15:00", "healthState is DEGRADED; the fan is slow"),
        ("out of service", "22:20:00", "adminMode is MAINTENANCE"),
    ]
    assert [(row[0], row[3]) for row in rows["Time that is not known"]] == [
        ("lab/unseen/1", "its State is not archived"),
        ("lab/sub/1", "the archive does not reach back so far"),
        ("lab/dish/1, lab/sub/1", "nothing has come from the archiver since"),
        ("lab/dish/1", "it cannot be reached"),
    ]


def test_scans_with_their_ends(rows):
    assert [row[2:] for row in rows["Scans"]] == [
        ("40 s", "10 s", "ended", "M31"),
        ("45 s", "-", "aborted", "M31"),
        ("1 min 40 s", "-", "not known", "M31"),
    ]


def test_alarms_protections_and_actions(rows):
    assert [row[1:] for row in rows["Annunciations"]] == [
        ("Old-one", "high", "not seen to", "not acknowledged", ""),
        ("Wind", "high", "10 s", "1 min 00 s", "night"),
        ("Wind", "high", "50 s", "40 s", "night"),
        ("Door", "high", "not seen to", "10 s (shelve, not ack)", "night"),
    ]
    assert rows["Alarms"][0] == ("All alarms", "", "3, and 1 earlier", "1", "50 s", "1 min 00 s")
    assert rows["When alarms are not known"] == [
        ("22:25:00", "1 min 00 s", "the handler was down: it was stopped")
    ]
    assert rows["Shelved, out of service or blind"] == [
        ("Door", "shelved", "22:15:10", "14 min 50 s, to the end", "night")
    ]
    remarks = "its condition is true; failed attempts: 1 (no answer)"
    assert rows["Protections"] == [("22:13:30", "Wind", "4 s", "22:14:40", remarks)]
    assert [row[1:] for row in rows["Operators' actions"]] == [
        ("night", "ack", "Wind", ""),
        ("night", "shelve", "Door", "for 600 s"),
        ("not recorded", "Stow", "lab/dish/1", "FAILED: jammed"),
        ("not recorded", "adminMode MAINTENANCE", "lab/dish/1", "it was ONLINE"),
        ("not recorded", "adminMode ONLINE", "lab/dish/1", "it was MAINTENANCE"),
    ]


@pytest.mark.parametrize(
    ("start", "end", "options", "unknown"),
    [
        (-1000, -850, {}, [(-1000, -900)]),  # before the first start
        (710, 720, {}, [(710, 720)]),  # Neither its end nor its new start is in the period.
        (720, 800, {}, [(720, 760)]),
        (770, 800, {}, []),
        (1500, 2500, {}, [(2000, 2500)]),  # It was killed, and has not run since.
        (0, 200, {"most": 5}, [(0, 100)]),  # Retention has dropped the alarms' own entries.
    ],
)
def test_when_a_journal_does_not_know(tmp_path, start, end, options, unknown):
    period = Period(T0 + start, T0 + end)
    found = alarms(journal_file(write_journal(tmp_path, **options), period), period)
    assert [(span.start - T0, span.end - T0) for span in found.unknown] == unknown


def test_an_alarm_that_stood_through_a_period_is_in_it(files):
    period = Period(T0 + 72, T0 + 75)
    found = alarms(journal_file(files[1], period), period)
    assert {(each.tag, each.raised - T0) for each in found.annunciations} == {
        ("Old-one", -100),
        ("Wind", 30),
    }
    assert [(each.triggered - T0, each.ended) for each in found.protections] == [(10, None)]


@pytest.mark.parametrize(
    ("values", "condition"),
    [
        ({"state": "ALARM"}, "degraded"),
        ({"state": "ALARM", "healthstate": "OK"}, "available"),
        ({"state": "UNKNOWN"}, "not known"),
        ({"state": "ON", "healthstate": "UNKNOWN"}, "not known"),
        ({"state": "ON", "healthstate": None}, "not known"),
        ({"state": "FAULT", "healthstate": None}, "down"),
        ({"state": "OFF", "healthstate": "FAILED"}, "down"),
        ({"state": "OFF", "healthstate": "OK"}, "out of service"),
        ({"state": "ON", "adminmode": "ENGINEERING"}, "out of service"),
        ({"state": "ON", "adminmode": ("MAINTENANCE", Quality.CHANGING)}, "available"),
    ],
)
def test_conditions(values, condition):
    def span(value):
        value, quality = value if isinstance(value, tuple) else (value, Quality.VALID)
        return Span(0, 1, value, "", quality)

    assert judge({name: span(value) for name, value in values.items()})[0] == condition


def test_a_masters_cause_is_not_crowded_out_by_notes_on_its_children():
    notes = [f"a/b/{n}: simulationMode is TRUE: the values are simulated" for n in range(4)]
    notes += ["a/b/5: adminMode is not set: it counts as ONLINE", "testMode is TEST"]
    values = {"state": "ON", "healthstate": "FAILED", "healthinfo": [*notes, "a/b/6 is FAILED"]}
    master = SimpleNamespace(name="a/b/c", archived=values)
    master.timeline = lambda name: [Span(0, 9, values.get(name))]
    assert availability(master).stretches[0].causes == ("healthState is FAILED", "a/b/6 is FAILED")


class Drawn:
    """An archive of one device, with rows that Hypothesis has drawn."""

    def __init__(self, changes, known_until):
        self._changes, self._known_until = changes, known_until

    def names(self, *patterns):
        return {f"a/b/c/{name}": "" for name in self._changes}

    def read_whole(self, name, since, until):
        attribute = name.rpartition("/")[2]
        rows = sorted(self._changes[attribute].items())
        times, values = [T0 + at for at, _ in rows], [value for _, value in rows]
        answer = dict.fromkeys(("set_point", "minimum", "maximum", "value"), values)
        answer |= {"name": name, "types": ["scalar_devenum_ro"], "unit": "", "reduced": False}
        answer |= {"time": times, "received": times, "error": [""] * len(rows)}
        answer |= {"quality": [int(value is None) for value in values]}
        labels = [each.name for each in ENUMS[attribute]]
        return from_json(answer | {"labels": labels, "known_until": T0 + self._known_until})


_moments = st.integers(0, 40)
_changes = st.fixed_dictionaries(
    {
        name: st.dictionaries(_moments, st.none() | st.sampled_from([0, 0, *map(int, enum)]))
        for name, enum in ENUMS.items()
    }
)


@settings(max_examples=60)
@given(_changes, _moments, st.lists(st.integers(-5, 50), min_size=3, max_size=3, unique=True))
def test_the_shares_of_a_period_add_up(changes, known_until, cuts):
    def report(start, end):
        return gather("", Period(T0 + start, T0 + end), [Drawn(changes, known_until)])

    def seconds(made):
        return np.array([made.availability[0].seconds[each] for each in Condition])

    start, middle, end = sorted(cuts)
    whole = report(start, end)
    assert seconds(whole).sum() == sum(whole.observing[0].seconds.values()) == end - start
    assert (seconds(report(start, middle)) + seconds(report(middle, end)) == seconds(whole)).all()
    stretches = whole.availability[0].stretches
    assert all(a.end == b.start for a, b in itertools.pairwise(stretches))
    # Nothing is available without a value of each attribute that was confirmed.
    for stretch in (each for each in stretches if each.condition is Condition.AVAILABLE):
        for name in ("state", "healthstate", "adminmode"):
            rows = changes[name]
            assert stretch.end - T0 <= max(known_until, *rows)
            for at in range(int(stretch.start - T0), int(stretch.end - T0)):
                assert rows[max(t for t in rows if t <= at)] is not None


def test_the_commands(files, tmp_path):
    database, journal = ("--database", files[0], *SPAN), ("--journal", files[1])
    first, whole = run("archive", "availability", *database), run("report", *database, *journal)
    assert whole.startswith(first) and "65.0 to 80.0%" in first and "Wind" in whole[len(first) :]
    assert "no alarm handler's journal was read" in run("report", *database)
    assert "Not known: no device is archived" in run("report", *journal, *SPAN)
    made = json.loads(run("report", "*/SUB/*", *database, *journal, "--json"))
    assert [each["seconds"]["not known"] for each in made["availability"]] == [300]
    assert made["alarms"][0]["unknown"][0]["end"] == T0 + 760

    run("report", *database, *journal, "-o", page := tmp_path / "night.html")
    assert "&lt;img src=x" in page.read_text() and "<img" not in page.read_text()
    assert "must end in .html" in run("report", *database, "-o", files[0], status=2)
    assert "no device matches x/*" in run("report", "x/*", *database, status=1)
    assert "is not before" in run("report", *database, "--until", T0 - 1, status=1)
    assert "cannot be read as a journal" in run("report", "--journal", page, status=1)
    partial = run("report", "--database", tmp_path / "no.db", *journal, *SPAN, status=1)
    assert "no such file" in partial and "Wind" in partial and "incomplete" in partial
