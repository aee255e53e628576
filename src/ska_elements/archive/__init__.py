"""The HDB++ archive, in SQLite or MariaDB. `read` gives an attribute's history as NumPy arrays."""

from ska_elements.archive.database import ArchiveError
from ska_elements.archive.history import History, names, read

__all__ = ["ArchiveError", "History", "names", "read"]
