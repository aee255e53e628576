"""Compares the archive, read with plain SQL, with what the observer saw. See also `audit`."""

import collections
import itertools

import pymysql

PASSWORD = "campaign"
_VALUES = """
    SELECT value_r FROM att_scalar_devdouble_ro JOIN att_conf USING (att_conf_id)
    WHERE att_name LIKE %s AND (value_r >= %s OR value_r IS NULL) ORDER BY data_time"""


def stalled(address, attributes, since):
    """Say which attributes have no tick stored that was made since a time."""
    for attribute in attributes:
        if not _stored(address, attribute, since):
            yield f"archive: nothing new of {'/'.join(attribute)}"


def unarchived(address, ticks):
    """`ticks` has, for some attributes, the values that must each be stored exactly once."""
    for attribute, wanted in ticks.items():
        stored = _stored(address, attribute, min(wanted, default=0))
        if wrong := sorted(value for value in wanted if stored[value] != 1):
            first = f"{wrong[0]} is stored {stored[wrong[0]]} times"
            share = f"{len(wrong)} of {len(wanted)}"
            yield f"archive: {share} ticks of {'/'.join(attribute)} are wrong; {first}"


def run_sql(address, statement, *parameters):
    login = {"user": "hdbpp", "password": PASSWORD, "database": "hdbpp", "ssl_disabled": True}
    with pymysql.connect(host=address, read_timeout=15, autocommit=True, **login) as connection:
        cursor = connection.cursor()
        cursor.execute(statement, parameters)
        return cursor.fetchall()


def _stored(address, attribute, since):
    name = "/".join(("%", *attribute)).lower()
    values = [value for (value,) in run_sql(address, _VALUES, name, since)]
    stored = collections.Counter()
    for before, value in itertools.pairwise([None, *values]):
        # After a marked gap the archive resumes with the present value, which it may have already.
        if value is not None and not (before is None and value in stored):
            stored[value] += 1
    return stored
