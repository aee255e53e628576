"""A site whose database and servers are started by the product."""

import contextlib

import psutil

from tests.harness import BIN, PATIENCE, Site


class Launched(Site):
    def start_database(self):
        """`up` does."""

    def launch(self, *arguments, until="Ready.", scripts=BIN, **options):
        """Run `up FILE` or `demo`, with the database on this site's port."""
        state = self.folder / "state"
        command = [scripts / "ska-elements", *arguments, "--port", self.port, "--state-dir", state]
        process = self.run(command, **options)
        process.wait_for(until, 3 * PATIENCE)  # It starts a database and many servers.
        return process

    def __exit__(self, failure, *details):
        super().__exit__(failure, *details)
        for log in sorted(self.folder.rglob("*.log")) if failure else ():
            print(f"--- {log.name}\n{log.read_text(errors='replace')[-4000:]}")


def children(process):
    """List what `up` has started, by the last word of each command, or as `database`."""
    found = {}
    for child in psutil.Process(process.pid).children(True):
        # One that is just being made, or is ending, has no command.
        with contextlib.suppress(psutil.NoSuchProcess, IndexError):
            words = child.cmdline()
            found["database" if "databaseds.database" in words else words[-1]] = child
    return found


def is_gone(process):
    """Whether a process has ended. In a container, nobody may be there to reap an orphan."""
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
