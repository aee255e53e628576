"""A real MariaDB on loopback, started as the containers start theirs."""

import contextlib
import shutil
import tempfile

import pymysql

from tests.deployment.tools import TANGO_SHARE
from tests.harness import ROOT, Process, free_port, wait_until

PASSWORD = "it's s3cret"


class Mariadb:
    """Has the databases and users `tango` and `hdbpp`. Leaving it kills the server."""

    def __init__(self, folder, port=None):
        self.folder, self.port = folder, port or free_port()
        self.url = f"mariadb://hdbpp@127.0.0.1:{self.port}/hdbpp"
        self.process = None

    def __enter__(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *exception):
        self.kill()

    def start(self):
        # A test's own folder can be too long a name for the server's socket.
        self._scratch = tempfile.mkdtemp(prefix="mariadb-")
        command = [ROOT / "containers/start-mariadb", self.folder / "data", f"--port={self.port}"]
        command += ["--bind-address=127.0.0.1", "--default-time-zone=+00:00"]
        variables = {"TANGO_PASSWORD": "tango", "ARCHIVE_PASSWORD": PASSWORD}
        variables |= {"TANGO_SHARE": str(TANGO_SHARE), "TMPDIR": self._scratch}
        self.process = Process(command, self.folder / "mariadb.log", variables)
        wait_until(self._answers, 120, "MariaDB's start")

    def kill(self):
        if self.process:
            self.process.kill()
            shutil.rmtree(self._scratch, ignore_errors=True)

    def sql(self, statement):
        login = {"user": "hdbpp", "password": PASSWORD, "autocommit": True, "ssl_disabled": True}
        with pymysql.connect(host="127.0.0.1", port=self.port, **login) as connection:
            cursor = connection.cursor()
            cursor.execute(statement)
            return cursor.fetchall()

    def empty(self):
        self.sql("CREATE OR REPLACE DATABASE hdbpp CHARACTER SET utf8mb4")

    def _answers(self):
        assert self.process.alive, self.process.output
        with contextlib.suppress(pymysql.OperationalError):
            return self.sql("SELECT 1")
        return False
