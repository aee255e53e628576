"""The commands that an AlarmHandler has only because Elettra's handler has them."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from ska_elements.alarms import elettra, operations
from ska_elements.alarms.handler import Handler
from ska_elements.alarms.lifecycle import Actor
from ska_elements.devices.alarm_handler.display import AlarmDisplay
from ska_elements.model import DataType
from ska_elements.runtime.publish.declarations import command, published, query

T = TypeVar("T")


class ElettraCommands(AlarmDisplay):
    """A base of AlarmHandler, which supplies the two ways to reach the handler's thread."""

    StatisticsResetTime = published(
        DataType.FLOAT64,
        "Since reset",
        "The time that alarmFrequency covers: a day, or less after ResetStatistics.",
        unit="s",
    )

    @command(dtype_in=str, dtype_out=(str,), doc_in="Part of a tag, or *.", doc_out="Load strings.")
    @query
    def SearchAlarm(self, pattern: str) -> list[str]:
        return self._ask(lambda handler: elettra.search(handler.engine, pattern))

    @command(dtype_in=(str,), dtype_out=(str,), doc_in="A tag, then keys.", doc_out="key=value.")
    @query
    def GetAlarmInfo(self, items: Sequence[str]) -> list[str]:
        def info(handler: Handler) -> list[str]:
            alarm = handler.engine.find(items[0] if items else "")
            frequency = handler.figures.since_reset.get(alarm.rule.tag, 0)
            return elettra.info(alarm, items[1:], frequency, handler.engine.board.clock.now())

        return self._ask(info)

    @command()
    def StopAudible(self) -> None:
        """End the sound of every alarm until it next occurs. Nothing is acknowledged."""
        self._stop_audible()

    @command()
    def StopNew(self) -> None:
        """The same as StopAudible."""
        self._stop_audible()

    @command()
    def ResetStatistics(self) -> None:
        """Count alarmFrequency from now. The ISA-18.2 figures are not affected."""
        self._change(Handler.reset_statistics)

    def _stop_audible(self) -> None:
        actor = Actor(host=self.caller())
        self._change(lambda handler: operations.stop_audible(handler.engine, actor))

    def _ask(self, job: Callable[[Handler], T]) -> T:
        raise NotImplementedError

    def _change(self, job: Callable[[Handler], T]) -> T:
        raise NotImplementedError
