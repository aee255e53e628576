import os
import signal
import time

import numpy as np
import pyhdbpp
import pytest
from tango import DevState

from ska_elements.archive.location import PASSWORD_VARIABLE
from ska_elements.model import HealthState
from tests.devices.archive_site import (
    ARCHIVER,
    SOURCE,
    TYPED,
    assert_every_type_is_stored,
    ends_with,
    expected,
    hear_events,
    start_source,
    stored,
    write_set_points,
)
from tests.harness import wait_until
from tests.mariadb import PASSWORD, Mariadb

pytestmark = pytest.mark.system


def assert_pyhdbpp_reads_every_type(mariadb):
    """Each has its value, the gap that a kill left, and its value again."""
    login = {"user": "hdbpp", "password": PASSWORD, "host": "127.0.0.1", "port": mariadb.port}
    reader = pyhdbpp.reader(
        apiclass="pyhdbpp.mariadb.MariaDBReader", config=login | {"database": "hdbpp"}
    )
    for name in TYPED:
        value, set_point = expected(name)
        full_name = reader.get_attribute_name(f"{SOURCE}/{name}")
        span = time.time() - 86400, time.time() + 86400
        ours = stored(mariadb.url, name, lambda history: len(history) == 3)
        rows = reader.get_attribute_values(full_name, *span)
        assert [row[0] for row in rows] == pytest.approx(ours.time.tolist(), abs=1e-6), name
        assert [row[2] for row in rows] == [0, 1, 0], name
        _, found, _, *rest = rows[0]
        found = np.asarray(found).tolist()[: rest[1]] if name.startswith("array") else found
        assert found == value, name
        if name.startswith("scalar") and name.endswith("rw"):
            rows = reader.get_attribute_values(full_name, *span, columns="data_time,value_w")
            assert rows[0][1] == set_point, name


def test_pyhdbpp_reads_it_and_kills_under_load_cost_no_row(site, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    # PyMySQL would load every certificate authority for each of hundreds of connections.
    monkeypatch.setenv("SSL_CERT_FILE", os.devnull)
    with Mariadb(site.folder / "mariadb") as mariadb:
        _, source = start_source(site)
        write_set_points(source)
        site.add("Archiver", ARCHIVER, DatabaseUrl=mariadb.url, Include=SOURCE)
        process = site.start()
        archiver = site.proxy(ARCHIVER, DevState.ON)
        assert_every_type_is_stored(mariadb.url)

        def kill_mariadb():
            before = archiver.storedEvents
            wait_until(lambda: archiver.storedEvents > before + 1000)
            mariadb.kill()
            wait_until(lambda: archiver.healthState == HealthState.DEGRADED)
            wait_until(lambda: archiver.AttributePendingNumber > 1000)

        def count():
            return source.read_attribute("count").value

        hear_events(mariadb.url, source)
        source.Run(True)
        for _ in range(2):
            kill_mariadb()
            mariadb.start()
        source.Run(False)
        total = count()
        assert stored(mariadb.url, "count", ends_with(total)).value.tolist() == [*range(total + 1)]

        source.Run(True)
        kill_mariadb()
        source.Run(False)
        total, place = count(), archiver.AttributeList.index(site.full_name(f"{SOURCE}/count"))
        wait_until(lambda: archiver.AttributeEventNumberList[place] == total + 1)
        archiver.Start()  # It returns once all that was heard is in the spool.
        process.stop(signal.SIGKILL)
        mariadb.start()
        site.start()
        history = stored(mariadb.url, "count", lambda history: len(history) >= total + 3)
        assert history.value.tolist() == [*range(total + 1), None, total]
        assert_pyhdbpp_reads_every_type(mariadb)
