"""The HDB++ archive, in SQLite, MariaDB or PostgreSQL. `read` gives a history as NumPy arrays."""

from ska_elements.archive.database import ArchiveError
from ska_elements.archive.history import History, names, read
from ska_elements.archive.timeseries import read_timeseries

__all__ = ["ArchiveError", "History", "names", "read", "read_timeseries"]
