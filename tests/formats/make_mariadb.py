"""Has the installed release write a MariaDB archive: `python -m tests.formats.make_mariadb FOLDER`.

It holds every type with its set point, a changed type, a kill and a stop.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from ska_elements.archive.location import PASSWORD_VARIABLE
from tests.devices import archive_site as typed
from tests.harness import Site
from tests.mariadb import PASSWORD, Mariadb


def _operate(site, url):
    _, source = typed.start_source(site)
    typed.write_set_points(source)
    site.add("Archiver", typed.ARCHIVER, DatabaseUrl=url, Include=typed.SOURCE)
    process = site.start()
    typed.assert_every_type_is_stored(url)
    typed.hear_events(url, source)
    for value in (1.5, 2.5):
        typed.push(source, "level", value)
    typed.stored(url, "level", typed.ends_with(2.5))
    for kind, value in (("DevShort", 3), ("DevString", "three")):
        source.Define(json.dumps(["later", kind, value]))
        typed.stored(url, "later", typed.ends_with(value))
    process.kill()
    process = site.start()
    for name in (*typed.TYPED, "level", "later"):
        typed.stored(url, name, lambda history: "not running" in "".join(history.error[-2:-1]))
    process.stop()


def make(folder):
    os.environ[PASSWORD_VARIABLE] = os.environ["MYSQL_PWD"] = PASSWORD
    with (
        tempfile.TemporaryDirectory() as scratch,
        Mariadb(Path(scratch, "mariadb")) as server,
        Site(Path(scratch, "site")) as site,
    ):
        _operate(site, server.url)
        login = ["--host=127.0.0.1", f"--port={server.port}", "--user=hdbpp"]
        options = ["--skip-comments", "--skip-add-locks", "--hex-blob"]
        dump = subprocess.check_output(["mariadb-dump", "--no-defaults", *login, *options, "hdbpp"])
    (folder / "archive.mariadb.sql.gz").write_bytes(gzip.compress(dump, mtime=0))


if __name__ == "__main__":
    make(Path(sys.argv[1]))
