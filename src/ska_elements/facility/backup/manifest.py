"""What a backup says of itself."""

import json
from dataclasses import asdict, dataclass
from pathlib import PurePosixPath
from typing import Any, Self

NAME = "backup.json"
VERSION = 1
STATE = "restored.state"
"""Where a backup has the state folder. It is the default one of `FACILITY`."""
FACILITY = "restored.yaml"
FILES = "files"
"""Where it has everything else, laid out as it was."""
DATABASE = "tango.db"


def is_url(value: str) -> bool:
    """Whether a property names its file as an Archiver's DatabaseUrl does."""
    return value.strip().lower().startswith("sqlite:")


@dataclass(frozen=True, slots=True)
class Manifest:
    """Places in the backup are relative, and are the same in the restored folder."""

    taken: float
    """When the last file had been copied, in Unix seconds."""
    state: str
    """The original's state folder."""
    facility: dict[str, Any]
    """A facility file's content, with the original's paths."""
    places: dict[str, str]
    """For each property value that names a file or folder, where that is in the backup."""
    files: list[str]
    archives: list[str]
    """The URLs of the archives that are on database servers."""
    left_out: list[str]

    @property
    def has_database(self) -> bool:
        return f"{STATE}/{DATABASE}" in self.files

    def dump(self) -> str:
        return json.dumps({"version": VERSION, **asdict(self)}, indent=1)

    @classmethod
    def parse(cls, text: bytes) -> Self:
        """Raise ValueError, also for a place that would lead out of the restored folder."""
        match json.loads(text):
            case {"version": version} if version != VERSION:
                raise ValueError(f"it has format {version}, and this release reads {VERSION}")
            case {
                "taken": float(taken),
                "state": str(state),
                "facility": dict(facility),
                "places": dict(places),
                "files": list(files),
                "archives": list(archives),
                "left_out": list(left_out),
            }:
                for place in (*places.values(), *files):
                    parts = PurePosixPath(place).parts if isinstance(place, str) else ()
                    if parts[:1] not in ((STATE,), (FILES,)) or ".." in parts:
                        raise ValueError(f'"{place}" would be outside the folder')
                return cls(taken, state, facility, places, files, archives, left_out)
        raise ValueError(f"its {NAME} is not understood")
