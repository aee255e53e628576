"""Which steps stop what a record says was started, and whether a start could be stopped."""

from collections.abc import Iterable, Sequence

from ska_elements.actions.language import Action
from ska_elements.actions.run import Run
from ska_elements.actions.steps import INCIDENTAL, Step, by_device, plan
from ska_elements.model import ElementError
from ska_elements.observing.record import Record
from ska_elements.parsing.documents import Document

WIND_DOWN = ("Abort", "Reset", "EndObservation")
"""The events that Reset goes through, in order."""
_STARTS = ("Configure", "Scan", "Continue")


def stop_steps(
    actions: Sequence[Action], record: Record, event: str, devices: Iterable[str]
) -> list[Step]:
    """List the steps of Abort, Reset or EndObservation for some devices and all started ones."""
    done = record.finished | (record.stopped if event == "Abort" else frozenset())
    names = [n for n in dict.fromkeys([*devices, *sorted(record.started)]) if n not in done]
    steps = _declared(actions, record, event, names)
    if event == "Abort":
        # A scan has to end even where only EndScan says how.
        left = record.scanning.intersection(names) - by_device(steps).keys()
        steps = _if_driving(_declared(actions, record, "EndScan", sorted(left))) + steps
    return steps


def must_stop(actions: Sequence[Action], record: Record, step: Step) -> bool:
    """Whether a step of Abort has anything to stop.

    An instrument may refuse to stop what it is not doing, and do so for ever. A line that EndScan
    has too is taken to stop only a scan.
    """
    own = step.action
    only_ends_a_scan = any(
        other.event == "EndScan"
        and (other.name.lower(), other.words) == (own.name.lower(), own.words)
        and other.select([step.device])
        for other in actions
    )
    is_configured = step.device in record.configured
    return step.device in record.scanning or (is_configured and not only_ends_a_scan)


def plan_start(
    run: Run, actions: Sequence[Action], fields: Document, devices: Sequence[str]
) -> list[Step]:
    """List the steps of Configure, Scan or Continue. Each device must answer, and be stoppable."""
    event = "Configure" if run.task.name == "Reconfigure" else run.task.name
    every = plan(actions, event, fields, devices)
    skipped = by_device(every).keys() - run.in_service(every)
    steps = plan(actions, event, fields, [name for name in devices if name not in skipped])
    _require_stops(actions, event, steps, fields)
    return steps


def require_fields(
    actions: Sequence[Action], event: str, fields: Document, scanning: Iterable[str]
) -> None:
    """Raise ElementError if Pause or Continue has lines for a scanning device, and can send none.

    They may be left out if they use a field for whose lack a line of Scan was left out too.
    """
    for device in sorted(scanning) if event in ("Pause", "Continue") else ():
        own = [each for each in actions if each.select([device])]
        lines = [each for each in own if each.event == event]
        optional = {path for each in own if each.event == "Scan" for path in each.missing(fields)}
        if all(line.missing(fields) for line in lines):
            for line in lines:
                if optional.isdisjoint(missing := line.missing(fields)):
                    need = f"{event} needs it for {line.name} of {device}"
                    raise ElementError(
                        "NotAvailable", f"{missing[0]}: it was not given, and {need}"
                    )


def _require_stops(
    actions: Sequence[Action], event: str, steps: Sequence[Step], fields: Document
) -> None:
    """Raise ElementError if a command would start a device that it gives no means to stop.

    A stopping line may lack a field where the line that it would take back is skipped as well.
    """
    starts = ("Configure",) if event == "Configure" else ("Scan", "Continue")
    stops = ("EndObservation",) if event == "Configure" else ("EndScan", "Abort")
    names = list(by_device(steps))
    for action in actions:
        if action.event not in stops or not (missing := set(action.missing(fields))):
            continue
        for device in action.select(names):
            own = [each for each in actions if each.select([device])]
            has_another = any(a.event == action.event and not a.missing(fields) for a in own)
            paired = _STARTS if has_another else starts
            optional = {path for each in own if each.event in paired for path in each.fields}
            if missing.isdisjoint(optional) and not (has_another and missing <= {*INCIDENTAL}):
                need = f"{action.event} needs it for {action.name} of {device}"
                raise ElementError("NotAvailable", f"{min(missing)}: it is required, as {need}")


def still_needed(
    actions: Sequence[Action], configurations: Sequence[Document]
) -> tuple[Document, ...]:
    """Keep the last configuration, and each whose values a stopping line has yet to be given."""
    kept = {len(configurations) - 1}
    for action in actions:
        if action.event in WIND_DOWN:
            kept.update(_to_end(actions, action, configurations))
    return tuple(configurations[index] for index in sorted(kept))


def _to_end(actions: Sequence[Action], stop: Action, applied: Sequence[Document]) -> list[int]:
    """Choose the configurations for which a stopping line is sent.

    That is the last one that gives its fields. But `Configure call rx start {stream}` with a second
    stream leaves the first running, so `EndObservation call rx stop {stream}` is sent for each.
    """
    usable = [at for at, fields in enumerate(applied) if not stop.missing(fields)]
    calls = (each for each in actions if each.event == "Configure" and each.verb == "call")
    started = {path for each in calls for path in each.fields}
    if stop.event != "EndObservation" or stop.writes or started.isdisjoint(stop.fields):
        return usable[-1:]
    return sorted({repr(stop.fill(applied[at])): at for at in usable}.values())


def _declared(
    actions: Sequence[Action], record: Record, event: str, devices: Sequence[str]
) -> list[Step]:
    """Use the present actions, and the stored ones for a started device that would get none."""
    steps = _filled(actions, record, event, devices)
    left = record.started.intersection(devices) - by_device(steps).keys()
    return _if_driving(_filled(record.actions, record, event, sorted(left))) + steps


def _if_driving(steps: list[Step]) -> list[Step]:
    """Borrowed lines bring their waits only if they drive something. They go before any other."""
    return steps if by_device(steps) else []


def _filled(
    actions: Sequence[Action], record: Record, event: str, devices: Sequence[str]
) -> list[Step]:
    """After an interrupted Configure a device may have either configuration, so both are ended."""
    if not devices:
        return []
    scan = record.scan or {} if event in ("Abort", "EndScan") else {}
    # A scan and a configuration can both have an id. Abort means the scan's if Scan sent that.
    sent = {path.split(".")[0] for each in actions if each.event == "Scan" for path in each.fields}
    first = {key: value for key, value in scan.items() if key in sent or event == "EndScan"}
    applied = [scan | each | first for each in record.configurations or [{}]]
    steps = []
    for action in actions:
        if action.event == event:
            choices = [applied[at] for at in _to_end(actions, action, applied)]
            if record.attempt is not None and not action.missing(record.attempt):
                is_repeat = action.fill(record.attempt) in map(action.fill, choices)
                choices += [] if is_repeat else [record.attempt]
            for fields in choices:
                steps += plan(actions, event, fields, devices, only=action)
    return steps
