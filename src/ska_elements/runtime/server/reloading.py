"""Compares the properties that a device runs with to those that the database has now."""

import contextlib
import hashlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import tango

from ska_elements.parsing import values
from ska_elements.runtime.host import TangoDevice
from ska_elements.runtime.server.settings import Setting

_LARGEST_FILE = 64 * 2**20
"""Past this, a file is known by its size and time, and not by its content."""


class LoadedSettings:
    """One device's settings since its last Init. A file that one names is part of it."""

    def __init__(self, device: TangoDevice) -> None:
        self._device = device
        declared = device.get_device_class().device_property_list
        members = {name: getattr(type(device), name, None) for name in declared}
        self._settings = {n: each for n, each in members.items() if isinstance(each, Setting)}
        self._loaded = {
            name: self._identify(name, device._tango_properties.get(name))
            for name in self._settings
        }

    def pending(self) -> list[str]:
        """Name the settings that have changed. This waits for the database."""
        stored = self._stored(self._settings)
        return [n for n, lines in stored.items() if self._identify(n, lines) != self._loaded[n]]

    def reload(self, names: Collection[str], take: Callable[[Any], None]) -> set[str]:
        """Read some settings anew, and keep them unless `take` raises. Name the changed ones.

        It gets all the settings as attributes, and in `changed_names` those that differ. The
        device's own attributes have the new values while it runs.
        """
        stored = self._stored(names)
        identities = {name: self._identify(name, lines) for name, lines in stored.items()}
        settings = self.preview(stored)
        settings.changed_names = changed = {
            n for n in identities if identities[n] != self._loaded[n]
        }
        properties = self._device._tango_properties
        before = {name: properties.get(name) for name in stored}
        properties.update(stored)
        try:
            take(settings)
        except BaseException:
            properties.update(before)
            raise
        self._loaded.update(identities)
        return changed

    def preview(self, given: Mapping[str, list[str]]) -> SimpleNamespace:
        """Give all the settings as attributes, as if some had other lines. Raises ValueError."""
        parsed = {}
        for name, setting in self._settings.items():
            if given.get(name):
                parsed[name] = setting.load(given[name])
                continue
            with contextlib.suppress(ValueError):  # one that is not set, and is not needed
                parsed[name] = setting.load([]) if name in given else getattr(self._device, name)
        return SimpleNamespace(**parsed)

    def _stored(self, names: Collection[str]) -> dict[str, list[str]]:
        database, device = tango.Util.instance().get_database(), self._device
        own = database.get_device_property(device.get_name(), list(names))
        shared = database.get_class_property(device.get_device_class().get_name(), list(names))
        return {name: list(own[name]) or list(shared[name]) for name in names}

    def _identify(self, name: str, lines: Sequence[str] | None) -> list[object]:
        setting = self._settings[name]
        given = [text for line in lines or () if (text := line.strip())] or setting.default or []
        files = _files(setting, given) if setting.parse is values.path else ()
        return [*given, *map(_content, files)]


def _files(setting: Setting[Any], texts: Sequence[str]) -> Iterator[Path]:
    for text in texts:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            yield (path := Path(text).expanduser())
            yield from setting.includes(path)


def _content(path: Path) -> object:
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            if (status := path.stat()).st_size > _LARGEST_FILE:
                return status.st_size, status.st_mtime
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return None
