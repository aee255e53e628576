"""Where a device keeps its files."""

import os
from pathlib import Path


def default_state_directory() -> Path:
    """The folder for the files of a device that has no StateDirectory."""
    home = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
    return Path(os.path.expanduser(home)) / "ska-elements"


def state_prefix(device: str) -> str:
    """How the names of a device's own files begin."""
    return f"{device.lower().replace('/', '@')}."
