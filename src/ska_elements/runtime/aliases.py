"""Asks a Tango database what an alias stands for."""

import tango

from ska_elements.parsing.names import AliasKind
from ska_elements.runtime.database import explain, open_database

_NO_SUCH_ALIAS = ("DB_DeviceNotDefined", "DB_SQLError", "DB_AliasNotDefined")


def look_up_alias(kind: AliasKind, alias: str, tango_host: str) -> str | None:
    """Give the name that an alias stands for. Without a `tango_host`, this process's is asked."""
    try:
        database = open_database(tango_host)
        name = getattr(database, f"get_{kind}_from_alias")(alias)
    except tango.DevFailed as error:
        if any(item.reason in _NO_SUCH_ALIAS for item in error.args):
            return None
        raise ValueError(f'the alias "{alias}" cannot be looked up: {explain(error)}') from None
    return str(name) or None
