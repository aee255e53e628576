"""What one route knows of one alarm, and what it has yet to be told. This is what is stored."""

from typing import Any, NamedTuple

from ska_elements.alarms.notifications.message import News, Report, Subject
from ska_elements.alarms.rules.rule import PRIORITIES

_KEPT_NEWS = 8


class Case(NamedTuple):
    subject: Subject
    informed: bool = False
    """Whether the recipients have heard of the alarm, or will, and not yet that it is over."""
    due: float = 0
    """When they are to be told, or reminded, if it is still unacknowledged. 0 for never."""
    news: tuple[News, ...] = ()
    """What has not been delivered."""
    omitted: int = 0

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Case":
        """Rebuild it from its JSON. Raises ValueError, TypeError or KeyError if that is garbled."""
        subject = Subject(*map(str, saved["subject"]))
        PRIORITIES.index(subject.priority)
        news = tuple(
            News(float(time), str(kind), str(remark), tuple(map(str, values)))
            for time, kind, remark, values in saved["news"]
        )
        return cls(subject, saved["informed"], float(saved["due"]), news, int(saved["omitted"]))

    @property
    def is_open(self) -> bool:
        return self.informed or bool(self.due or self.news)

    @property
    def report(self) -> Report:
        return Report(self.subject, self.news, self.omitted)

    def with_news(self, news: News) -> "Case":
        """Add to what is undelivered. Of a long run, the first and the latest are kept."""
        if len(self.news) < _KEPT_NEWS:
            return self._replace(news=(*self.news, news))
        return self._replace(news=(self.news[0], *self.news[2:], news), omitted=self.omitted + 1)

    def without(self, delivered: Report) -> "Case":
        sent = set(map(id, delivered.news))
        rest = tuple(news for news in self.news if id(news) not in sent)
        return self._replace(news=rest, omitted=self.omitted - delivered.omitted if rest else 0)
