"""A central archive in PostgreSQL, and a dish on another host with its own in SQLite."""

import contextlib
import re
import signal
from itertools import zip_longest

import pytest
from tango import DevState

from ska_elements.archive.location import PASSWORD_VARIABLE
from ska_elements.archive.shard import Shard
from tests.devices.archive_site import ARCHIVER, SOURCE, ends_with, hear_events, stored
from tests.harness import PATIENCE, Site, wait_until
from tests.hosts import hosts, ip
from tests.mariadb import PASSWORD
from tests.postgresql import Postgresql

pytestmark = [pytest.mark.system, pytest.mark.forked]


class FarSite(Site):
    def __init__(self, folder, host):
        super().__init__(folder, port=10000, host=host.address)
        self._prefix = host.prefix

    def run(self, command, env=None, **options):
        if "PyDatabaseds" not in str(command[0]):
            env = (env or {}) | {"ORBendPoint": f"giop:tcp:{self.host}:"}
        return super().run([*self._prefix, *command], env, **options)


def later_rows(history):
    return list(zip(history.time, map(str, history.value.tolist()), history.error, strict=True))[1:]


@pytest.mark.timeout(600)
def test_the_central_archive_equals_the_dishs_after_a_partition_a_kill_and_new_shards(
    tmp_path, monkeypatch
):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    with (
        hosts(2) as (near, far),
        FarSite(tmp_path / "dish", far) as dish,
        Site(tmp_path / "centre", host=near.address) as centre,
        Postgresql(tmp_path / "postgresql") as postgresql,
    ):
        names = [f"{SOURCE}/{name}" for name in ("count", "level", "image")]
        own_url, url = f"sqlite://{tmp_path}/dish.sqlite", postgresql.url
        dish.add("Typed", SOURCE, server="Typed/one")
        dish.add("Archiver", ARCHIVER, server="dish", Include=names, DatabaseUrl=own_url)
        dish.start(module="tests.peers.typed")
        dish.start("dish")
        source = dish.proxy(SOURCE)

        def start_shard(shard, instance):
            masters = dish.full_name("lab/elt/master")
            settings = {"Include": names, "DatabaseUrl": url, "FillRate": 20_000, "Shard": shard}
            centre.add(
                "Archiver", f"ska/tm/{instance}", instance, ElementMasters=masters, **settings
            )
            return centre.start(instance), centre.proxy(f"ska/tm/{instance}", DevState.ON)

        def count_past(where):
            """Wait until an archive has a count that is greater than the dish's now."""
            now = stored(own_url, "count", points=1).maximum.max()
            stored(where, "count", lambda history: history.maximum.max() > now + 500, points=1)

        process, first = start_shard("1/1", "first")
        hear_events(own_url, source)
        hear_events(url, source)
        start = stored(url, "count").received[0]
        source.Run(True)
        count_past(url)

        ip("link", "set", "to2", "nomaster")
        wait_until(lambda: first.AttributeNokNumber == len(names))
        stored(url, "count", ends_with(None), points=1)
        count_past(own_url)
        ip("link", "set", "to2", "master", "switch")
        count_past(url)

        # The first is killed as the only shard, and comes back as the one that has no dish.
        process.stop(signal.SIGKILL)
        count_past(own_url)
        takes = Shard(1, 2).takes(dish.full_name(""), "")
        process, second = start_shard("1/2" if takes else "2/2", "second")
        _, first = start_shard("2/2" if takes else "1/2", "first")
        count_past(url)
        source.Run(False)
        total = source.read_attribute("count").value
        assert [
            name for name in first.AttributeList or () if name.startswith(dish.full_name(""))
        ] == []

        stored(url, "count", ends_with(total), points=1)
        with contextlib.suppress(AssertionError):
            wait_until(lambda: not postgresql.sql("SELECT 1 FROM ska_gap"), 3 * PATIENCE, pause=1)
        assert postgresql.sql("SELECT * FROM ska_gap") == [], second.healthInfo
        found = stored(url, "count")
        rows = list(zip(found.value.tolist(), found.time, found.received, found.error, strict=True))
        for number, (value, *_) in enumerate(rows):
            assert value == number, "\n".join(map(str, rows[max(0, number - 3) : number + 5]))
        assert len(rows) == total + 1
        for name in ("count", "image"):
            # Each began with a read of its own.
            ours, theirs = (later_rows(stored(each, name, since=start)) for each in (url, own_url))
            assert [pair for pair in zip_longest(ours, theirs) if pair[0] != pair[1]][:5] == []
        assert second.filledEvents > 500

        def is_missed():
            return re.search(f"no shard archives .*{dish.full_name('')}", str(first.healthInfo))

        wait_until(lambda: not is_missed())
        process.stop(signal.SIGKILL)
        wait_until(is_missed, 30 + PATIENCE, pause=1)
