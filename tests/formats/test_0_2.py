"""What release 0.2 wrote, read by this one. It has format 2 of the archive and its spool.

Its facility did the same as that of release 0.1, so the same tests hold.
"""

import contextlib
import sqlite3

import pytest

from ska_elements import archive
from tests.formats import test_0_1 as same
from tests.formats.sample import unpack

devices = same.devices
test_facility_files = same.test_facility_files
test_rule_files = same.test_rule_files
test_mib_file = same.test_mib_file
test_alarm_journal = same.test_alarm_journal
test_archive = same.test_archive
test_mariadb_archive = same.test_mariadb_archive
test_fits_log = same.test_fits_log
test_mcs_references = same.test_mcs_references


@pytest.fixture
def folder(tmp_path):
    return unpack("0.2", tmp_path / "sample")


def test_the_archive_and_its_spool_have_format_2(devices):
    for ending, query in (("sqlite", "SELECT * FROM ska_format"), ("spool", "PRAGMA user_version")):
        with contextlib.closing(sqlite3.connect(devices / f"old@elt@archiver.{ending}")) as db:
            assert db.execute(query).fetchall() == [(2,)]
    height = archive.read(devices / "old@elt@archiver.sqlite", "old/elt/telmodel/height")
    assert (height.quality[-1], height.known_until) == (1, height.time[-1])


@pytest.mark.system
@pytest.mark.forked
def test_the_facility_goes_on_from_its_state_folder(folder, devices):
    same.test_the_facility_goes_on_from_its_state_folder(folder, devices)
