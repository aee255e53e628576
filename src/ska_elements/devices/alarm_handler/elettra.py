"""The commands that an AlarmHandler has only because Elettra's handler has them."""

from collections.abc import Sequence
from typing import Protocol

from ska_elements.alarms import elettra, operations
from ska_elements.alarms.handler import Handler
from ska_elements.alarms.lifecycle import Actor
from ska_elements.devices.alarm_handler.requests import Requests
from ska_elements.runtime.publish.declarations import command, query


class Owner(Protocol):
    """What these commands need of the AlarmHandler that declares them."""

    @property
    def requests(self) -> Requests: ...
    def caller(self) -> str: ...


@command(dtype_in=str, dtype_out=(str,), doc_in="Part of a tag, or *.", doc_out="Load strings.")
@query
def SearchAlarm(device: Owner, pattern: str) -> list[str]:
    return device.requests.ask(lambda handler: elettra.search(handler.engine, pattern))


@command(dtype_in=(str,), dtype_out=(str,), doc_in="A tag, then keys.", doc_out="key=value.")
@query
def GetAlarmInfo(device: Owner, items: Sequence[str]) -> list[str]:
    def info(handler: Handler) -> list[str]:
        alarm = handler.engine.find(items[0] if items else "")
        frequency = handler.figures.since_reset.get(alarm.rule.tag, 0)
        return elettra.info(alarm, items[1:], frequency, handler.engine.board.clock.now())

    return device.requests.ask(info)


@command()
def StopAudible(device: Owner) -> None:
    """End the sound of every alarm until it next occurs. Nothing is acknowledged."""
    _stop_audible(device)


@command()
def StopNew(device: Owner) -> None:
    """The same as StopAudible."""
    _stop_audible(device)


@command()
def ResetStatistics(device: Owner) -> None:
    """Count alarmFrequency from now. The ISA-18.2 figures are not affected."""
    device.requests.change(Handler.reset_statistics)


def _stop_audible(device: Owner) -> None:
    actor = Actor(host=device.caller())
    device.requests.change(lambda handler: operations.stop_audible(handler.engine, actor))
