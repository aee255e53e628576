"""A real PostgreSQL on loopback: Debian's, or the one with TimescaleDB of `make test-heavy`."""

import contextlib
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psutil
import psycopg

from tests.harness import ROOT, Process, free_port, wait_until
from tests.mariadb import PASSWORD

TIMESCALEDB_ROOT = ROOT / ".tools/timescaledb"


class Postgresql:
    """Has the database and unprivileged user `hdbpp`. Leaving it kills the server. For root."""

    def __init__(self, folder, timescaledb=False, fsync=False, data_in=None):
        self.folder, self.port, self._timescaledb = folder, free_port(), timescaledb
        self.url = f"postgresql://hdbpp@127.0.0.1:{self.port}/hdbpp"
        self._root = TIMESCALEDB_ROOT.resolve() if timescaledb else Path("/")
        self._data_in = data_in or self._root / "tmp"
        self._fsync = fsync  # Without it a kill loses nothing either; only a power cut would.
        self.process = None

    def __enter__(self):
        installer = ".ci/install-timescaledb" if self._timescaledb else ".ci/install-system-tools"
        programs = sorted(self._root.glob("usr/lib/postgresql/*/bin/postgres"))
        assert programs, f"PostgreSQL is missing; run {installer}"
        self._bin = "/" / programs[-1].parent.relative_to(self._root)
        self.folder.mkdir(parents=True, exist_ok=True)
        # PostgreSQL will not run as root, and no other user can enter pytest's folders.
        self._scratch = Path(tempfile.mkdtemp(prefix="postgresql-", dir=self._data_in))
        self._scratch.chmod(0o777)
        self._data = "/" / self._scratch.relative_to(self._root) / "data"
        try:
            options = "-N", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8"
            subprocess.run(self._command("initdb", *options), check=True, capture_output=True)
            rules = "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 md5\n"
            (self._scratch / "data/pg_hba.conf").write_text(rules)
            self.start()
            self.sql(f"CREATE USER hdbpp PASSWORD $${PASSWORD}$$", "postgres")
            self.empty()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        if self.process and self.process.alive:
            self.process.stop(signal.SIGQUIT)  # It then frees its shared memory.
        shutil.rmtree(self._scratch)

    def start(self):
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", f"port={self.port}"]
        settings += ["dynamic_shared_memory_type=mmap", "timezone=Australia/Perth"]
        settings += [f"fsync={self._fsync}"]
        if self._timescaledb:
            settings += ["shared_preload_libraries=timescaledb", "timescaledb.telemetry_level=off"]
        command = self._command("postgres", *(f"--{setting}" for setting in settings))
        self.process = Process(command, self.folder / "postgresql.log")
        wait_until(self._answers, 120, "PostgreSQL's start")

    def kill(self):
        """As in a crash. Each of its processes is a session of its own."""
        self.process.send(signal.SIGSTOP)
        children = psutil.Process(self.process.pid).children()
        for child in children:
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()
        self.process.kill()
        wait_until(lambda: not any(map(_lives, children)))

    def sql(self, statement, database="hdbpp"):
        """Run a statement as the administrator."""
        login = {"host": "127.0.0.1", "port": self.port, "user": "postgres", "dbname": database}
        with psycopg.connect(**login, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def empty(self, options=""):
        self.sql("DROP DATABASE IF EXISTS hdbpp WITH (FORCE)", "postgres")
        self.sql(f"CREATE DATABASE hdbpp OWNER hdbpp {options}", "postgres")
        if self._timescaledb:
            self.sql("CREATE EXTENSION timescaledb")

    def _command(self, program, *options):
        user = "--userspec=postgres:postgres"
        return ["chroot", user, self._root, self._bin / program, "-D", self._data, *options]

    def _answers(self):
        assert self.process.alive, self.process.output
        with contextlib.suppress(psycopg.OperationalError):
            return self.sql("SELECT 1", "postgres")
        return False


def _lives(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
