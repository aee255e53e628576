"""Databases that are stricter than those we make."""

import re
import sqlite3

import pytest

from ska_elements.archive.database import ArchiveError
from ska_elements.archive.location import PASSWORD_VARIABLE
from ska_elements.archive.recorder import Mode
from ska_elements.archive.schema import KIND_NAMED, PARAMETERS
from tests.archive.rig import FACILITY, Rig
from tests.mariadb import PASSWORD

ID, TIME = "INT UNSIGNED NOT NULL", "DATETIME(6) NOT NULL"
TAIL = "quality TINYINT, att_error_desc_id INT UNSIGNED, PRIMARY KEY (att_conf_id, data_time)"
LIKE_LIBHDBPP = {
    "att_conf": f"att_conf_id {ID} AUTO_INCREMENT PRIMARY KEY, att_name VARCHAR(255) UNIQUE, "
    f"att_conf_data_type_id {ID}, att_ttl INT UNSIGNED, "
    + ", ".join(
        f"{part} VARCHAR(255) NOT NULL"
        for part in ("facility", "domain", "family", "member", "name")
    ),
    "att_history": f"att_conf_id {ID}, time {TIME}, att_history_event_id {ID}, "
    "PRIMARY KEY (att_conf_id, time)",
    "att_parameter": f"att_conf_id {ID}, recv_time {TIME}, "
    + "".join(f"{name} VARCHAR({width}) NOT NULL, " for name, width in PARAMETERS.items())
    + "PRIMARY KEY (att_conf_id, recv_time)",
    "att_error_desc": f"att_error_desc_id {ID} AUTO_INCREMENT PRIMARY KEY, "
    "error_desc VARCHAR(255) UNIQUE NOT NULL",
    "att_scalar_devdouble_ro": f"att_conf_id {ID}, data_time {TIME}, recv_time {TIME}, "
    f"value_r DOUBLE, {TAIL}",
    "att_scalar_devstring_ro": f"att_conf_id {ID}, data_time {TIME}, recv_time {TIME}, "
    f"value_r VARCHAR(16384), {TAIL}",
}
"""Tables with the keys and widths of libhdbpp-mysql's for InnoDB, which name no character set."""


@pytest.mark.system
def test_tables_with_libhdbpps_keys_in_latin1(mariadb, tmp_path, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    mariadb.sql("CREATE OR REPLACE DATABASE hdbpp CHARACTER SET latin1")
    for table, columns in LIKE_LIBHDBPP.items():
        timed = re.search(r"PRIMARY KEY \(att_conf_id, (\w+)\)", columns)
        parts = "(PARTITION future VALUES LESS THAN (MAXVALUE))"
        partitions = f"PARTITION BY RANGE COLUMNS({timed[1]}) {parts}" if timed else ""
        mariadb.sql(f"CREATE TABLE hdbpp.{table} ({columns}) ENGINE=InnoDB {partitions}")
    theirs = f"1, '{FACILITY}lab/a/1/x', 37, NULL, 'here:10000', 'lab', 'a', '1', 'x'"
    mariadb.sql(f"INSERT INTO hdbpp.att_conf VALUES ({theirs})")
    theirs = "1, '2023-11-14 22:13:10', '2023-11-14 22:13:10', 7, 0, NULL"
    mariadb.sql(f"INSERT INTO hdbpp.att_scalar_devdouble_ro VALUES ({theirs})")

    with Rig(mariadb.url, tmp_path / "spool") as rig:
        texts = ["kΩ" if name == "unit" else "" for name in PARAMETERS]
        rig.recorder.describe(rig.track("x"), KIND_NAMED["scalar_devdouble_ro"], texts, ())
        rig.hear("x", 1, 0)
        rig.switch("x", Mode.PAUSED, 0)
        rig.switch("x", Mode.STARTED, 0)
        rig.lose("x", 1, "over 5 Ω")
        rig.hear("x", 2, 2)
        rig.track("text", "scalar_devstring_ro")
        for at, text in enumerate(["é", "5 Ω", "\x80"]):
            rig.hear("text", text, at)
        rig.now = 3
        x, text = rig.read("x"), rig.read("text")
        assert x.value.tolist() == [7, None, 1, None, 1, None, 2]
        assert (x.error[-2], x.unit) == ("over 5 \\u03a9", "k\\u03a9")
        assert text.value.tolist() == ["é", "5 \\u03a9", "\\x80"]
        assert ["escapes" in error for error in text.error] == [False, True, True]
        events = rig.db.run("SELECT att_history_event_id FROM att_history WHERE att_conf_id = 1")
        assert [event for (event,) in events] == [3, 6, 3]


def test_an_sqlite_that_takes_only_999_variables(tmp_path, monkeypatch):
    def connect(*arguments, real=sqlite3.connect, **options):
        connection = real(*arguments, **options)
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect)
    with Rig(str(tmp_path / "a.db"), tmp_path / "spool") as rig:
        rig.track("wave", "array_devshort_rw")
        rig.hear("wave", list(range(2000)), 0, set_point=[1])
        for at in range(3000):
            rig.hear("x", at, at)
        assert rig.read("x").value.tolist() == list(range(3000))
        assert len(rig.read("x", -1, points=1500)) == 1500
        assert rig.read("wave").value[0].tolist() == list(range(2000))


def veto(rig, condition):
    head = f"CREATE TRIGGER veto BEFORE INSERT ON {rig.doubles} FOR EACH ROW"
    if rig.url.startswith("sqlite"):
        rig.db.run(f"{head} WHEN {condition} BEGIN SELECT RAISE(ABORT, 'vetoed'); END")
    elif rig.url.startswith("postgresql"):
        body = "LANGUAGE plpgsql AS $$ BEGIN RAISE 'vetoed'; END $$"
        rig.db.run(f"CREATE FUNCTION veto() RETURNS trigger {body}")
        rig.db.run(f"{head} WHEN ({condition}) EXECUTE FUNCTION veto()")
    else:
        signal = "SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'vetoed'"
        rig.db.run(f"{head} IF {condition} THEN {signal}; END IF")


def test_a_refused_value_becomes_a_gap_and_costs_no_other(rig):
    veto(rig, "NEW.value_r = 13")
    for at in range(20):
        rig.hear("x", at, at)
        rig.hear("y", -at, at)
    rig.write()
    (refusal,) = rig.store.refusals
    assert re.fullmatch(f"{FACILITY}lab/a/1/x: .*vetoed", refusal)
    assert rig.rows("x") == [(at, None if at == 13 else at) for at in range(20)]
    assert rig.rows("y") == [(at, -at) for at in range(20)]


def test_an_attribute_whose_gap_is_refused_too_is_not_shown_as_steady(rig):
    rig.hear("x", 1, 0)
    rig.hear("y", 1, 0)
    rig.write()
    veto(rig, "NEW.att_conf_id = 1")
    rig.hear("x", 2, 10)
    rig.hear("y", 2, 10)
    rig.write(20)
    assert (rig.rows("x"), rig.rows("y")) == ([(0, 1), (1e-6, None)], [(0, 1), (10, 2)])
    rig.db.run("DROP TRIGGER veto" + f" ON {rig.doubles}" * rig.url.startswith("postgresql"))
    rig.hear("x", 3, 30)
    assert rig.rows("x") == [(0, 1), (1e-6, None), (30, 3)]


def test_what_can_be_mended_costs_no_event(rig):
    rig.db.run(f"DROP TABLE {rig.doubles}")
    rig.hear("x", 1, 0)
    with pytest.raises(ArchiveError, match=rig.doubles):
        rig.write()
    rig.db.close()
    rig.connect()
    assert rig.rows("x") == [(0, 1)]
