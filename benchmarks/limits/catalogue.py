"""All the trials."""

from benchmarks.limits import (
    alarms,
    annunciation,
    archive,
    arguments,
    bridges,
    cli,
    commands,
    console,
    crowds,
    delayline,
    devices,
    events,
    facilities,
    files,
    loggers,
    logs,
    masters,
    recorder,
    recordings,
    screens,
    simulators,
    waits,
    wire,
)

_MODULES = (
    *(files, facilities, arguments, commands, events, devices, masters, logs),
    *(alarms, annunciation, archive, wire, bridges, delayline, recordings, console),
    *(loggers, recorder, simulators, screens, cli, crowds, waits),
)
TRIALS = [trial for module in _MODULES for trial in module.TRIALS]
