"""All the trials."""

from benchmarks.limits import (
    alarms,
    annunciation,
    archive,
    arguments,
    bridges,
    commands,
    console,
    delayline,
    devices,
    events,
    facilities,
    files,
    logs,
    masters,
    recordings,
    wire,
)

_MODULES = (
    *(files, facilities, arguments, commands, events, devices, masters, logs),
    *(alarms, annunciation, archive, wire, bridges, delayline, recordings, console),
)
TRIALS = [trial for module in _MODULES for trial in module.TRIALS]
