"""What is particular to the hdbpp-timescale schema. The other tests here run on it as well."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from pyhdbpp.timescaledb import TimescaleDbReader

from ska_elements import archive
from ska_elements.archive import catalogue, reader
from ska_elements.archive.database import ArchiveError
from ska_elements.archive.expiry import expire
from ska_elements.archive.location import PASSWORD_VARIABLE
from ska_elements.archive.schema import KINDS
from tests.archive.rig import T0, Rig
from tests.archive.test_store import extremes
from tests.mariadb import PASSWORD

DAY = 86400


@pytest.fixture(
    params=[
        pytest.param("postgresql", marks=pytest.mark.system),
        pytest.param("timescaledb", marks=pytest.mark.heavy),
    ]
)
def server(request, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    server = request.getfixturevalue(request.param)
    server.empty()
    return server


@pytest.fixture
def url(server):
    return server.url


def test_pyhdbpp_reads_every_type(rig, server):
    expected = {}
    for kind in KINDS.values():
        if not (kind.array and kind.type == "devencoded"):
            rig.track(kind.name, kind.name, labels=["a", "b"])
            low, high = extremes(kind)
            value, set_point = ([low, high], [high]) if kind.array else (high, low)
            rig.hear(kind.name, value, 1.000001, set_point=set_point)
            if kind.type == "devencoded":
                value, set_point = value[1], set_point[1]
            expected[kind.name] = value, set_point if kind.writable else None
    rig.track("picture", "array_devushort_ro")
    rig.track("mode", "scalar_devenum_rw", labels=["low", "high"])
    for name, value in {"picture": [[1, 2], [3, 4]], "odd": -math.inf, "mode": 1}.items():
        rig.hear(name, value, 1.000001, set_point=0)
        expected[name] = value, 0 if name == "mode" else None
    rig.write()

    login = {"user": "hdbpp", "password": PASSWORD, "host": "127.0.0.1", "port": server.port}
    theirs = TimescaleDbReader(login, connection_pool_max_conn=2)
    assert sorted(theirs.get_attributes()) == list(archive.names(rig.url))
    for name, pair in expected.items():
        found = theirs.get_attributes_values([f"lab/a/1/{name}"], datetime(2023, 1, 1, tzinfo=UTC))
        (((stamp, *values, quality, error),),) = found.values()
        assert (stamp.timestamp(), quality, error) == (T0 + 1.000001, 0, None)
        if "devencoded" in name:
            values = [each if each is None else bytes(each) for each in values]
        if name.startswith("array_devu") or name == "picture":  # psycopg2 knows no domain's array.
            values = [v and json.loads(v.replace("{", "[").replace("}", "]")) for v in values]
        for got, want in zip(values, pair, strict=True):
            assert got == (pytest.approx(want) if "devfloat" in name else want), name
    theirs.connection_pool.closeall()
    labels = (
        "value_r_label, value_w_label FROM att_scalar_devenum JOIN att_conf USING (att_conf_id)"
    )
    assert server.sql(f"SELECT {labels} WHERE name = 'mode'") == [("high", "low")]
    assert server.sql(
        "SELECT type, format, write FROM att_conf NATURAL JOIN att_conf_type "
        "NATURAL JOIN att_conf_format NATURAL JOIN att_conf_write WHERE name = 'picture'"
    ) == [("DEV_USHORT", "IMAGE", "READ")]


def test_an_attribute_that_becomes_writable_stays_in_its_table_and_is_read_once(rig):
    rig.hear("x", 1, 0)
    rig.track("x", "scalar_devdouble_rw")
    rig.hear("x", 2, 10, set_point=3)
    rig.hear("x", math.nan, 11, set_point=3)
    history = rig.read("x")
    assert str(history.value.tolist()) == "[1.0, None, 2.0, nan]"
    assert history.set_point.tolist() == [None, None, 3, 3]
    assert rig.read("x", -1, points=1).maximum.max() == 2


def test_an_arrays_elements_count_towards_the_size_of_an_answer(rig):
    rig.track("wave", "array_devshort_ro")
    rig.hear("wave", [0] * 101, 1)
    rig.write()
    listing = catalogue.look_up(rig.db, "lab/a/1/wave")
    assert len(reader.fetch(rig.db, listing, most_rows=101)["value"][0]) == 101
    with pytest.raises(ArchiveError, match="too many rows"):
        reader.fetch(rig.db, listing, most_rows=100)


def test_shards_that_start_together_make_one_schema(url, tmp_path):
    def run(number):
        with Rig(url, tmp_path / str(number)) as rig:
            rig.lose(f"x{number}", 0)
            rig.write()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, range(4)))
    assert len(archive.names(url)) == 4


def test_a_wrong_password_and_a_missing_right_are_explained_and_cost_no_event(
    rig, server, monkeypatch
):
    server.sql("REVOKE INSERT ON att_scalar_devdouble FROM hdbpp")
    rig.hear("x", 1, 0)
    with pytest.raises(ArchiveError, match="permission denied"):
        rig.write()
    server.sql("GRANT INSERT ON att_scalar_devdouble TO hdbpp")
    rig.db.close()
    rig.connect()
    assert rig.rows("x") == [(0, 1)]
    monkeypatch.setenv(PASSWORD_VARIABLE, "wr0ng")
    with pytest.raises(ArchiveError, match=PASSWORD_VARIABLE) as caught:
        archive.names(rig.url)
    assert "wr0ng" not in str(caught.value)


def test_a_kill_of_the_server_costs_no_event(rig, server):
    for at in range(6):
        rig.hear("x", at, at)
        if at == 3:
            server.kill()
            with pytest.raises(ArchiveError):
                rig.write()
            server.start()
            rig.db.close()
            rig.connect()
        rig.write()
    assert rig.rows("x") == [(at, at) for at in range(6)]


@pytest.mark.heavy
def test_expiry_drops_chunks_but_keeps_held_values_and_other_archivers_rows(
    timescaledb, tmp_path, monkeypatch
):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    timescaledb.empty()
    with Rig(timescaledb.url, tmp_path / "a") as rig, Rig(timescaledb.url, tmp_path / "b") as other:
        rig.hours = {"x": 30 * 24, "steady": 30 * 24, "brief": 24}
        rig.hear("steady", 7, 0)
        for day in range(100):
            rig.hear("x", day, day * DAY)
            rig.hear("brief", day, day * DAY)
            other.hear("theirs", day, day * DAY)
        rig.write()
        other.write()

        def expired(rig, day):
            list(expire(rig.db, rig.spool.id, rig.ttl_of, T0 + day * DAY))
            chunks = "SELECT chunk_name FROM timescaledb_information.chunks"
            return {name for (name,) in rig.db.run(chunks)}

        before = expired(rig, 80)
        assert len(before) >= 15
        assert (len(other.rows("theirs")), rig.rows("x")[0]) == (100, (50 * DAY, 50))
        other.hours = {"theirs": 30 * 24}
        expired(other, 0)
        after = expired(rig, 100)
        assert len(after) <= 8
        assert expired(rig, 100) == after
        for days in (rig.read("x").value.tolist(), other.read("theirs").value.tolist()):
            assert 62 <= days[0] <= 70
            assert days == list(range(int(days[0]), 100))
        assert (rig.rows("steady"), rig.rows("brief")) == ([(0, 7)], [(99 * DAY, 99)])
