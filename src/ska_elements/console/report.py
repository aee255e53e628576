"""The page /report. It is made once for each request, and has no live part."""

import asyncio
import time
from collections.abc import Sequence

from aiohttp import web

from ska_elements.facility.records import facility_report
from ska_elements.model import ElementError
from ska_elements.parsing.names import matcher
from ska_elements.parsing.times import parse_instant
from ska_elements.reports import page
from ska_elements.reports.report import period_between
from ska_elements.reports.tables import utc

MAX_WAITING = 4
_DEFAULTS = {"since": "24h ago", "until": "now", "devices": ""}
_LONGEST_FIELD = 500
_HEADERS = {"Content-Security-Policy": f"{page.POLICY}; frame-ancestors 'none'"}


class ReportPage:
    """Makes one report at a time, so that threads are left for the operators' actions."""

    def __init__(self, tango_host: str, include: Sequence[str], exclude: Sequence[str]) -> None:
        self._tango_host = tango_host
        self._included, self._excluded = matcher(include or ["*"]), matcher(exclude)
        self._making = asyncio.Lock()
        self._waiting = 0

    async def serve(self, request: web.Request) -> web.StreamResponse:
        form = {
            key: request.query.get(key, "").strip()[:_LONGEST_FIELD] or default
            for key, default in _DEFAULTS.items()
        }
        if self._waiting >= MAX_WAITING:
            why = f"{MAX_WAITING} reports are being made; try again when they are done."
            return _answer(page.render(None, form, why), 503)
        self._waiting += 1
        try:
            async with self._making:
                return await asyncio.to_thread(self._make, form, "download" in request.query)
        except (ValueError, ElementError) as error:
            return _answer(page.render(None, form, f"No report was made: {error}"), 400)
        finally:
            self._waiting -= 1

    def _make(self, form: dict[str, str], is_file: bool) -> web.Response:
        now = time.time()
        period = period_between(
            parse_instant(form["since"], now), parse_instant(form["until"], now)
        )
        chosen = matcher(form["devices"].replace(",", " ").split() or ["*"])

        def wanted(name: str) -> bool:
            return chosen(name) and self._included(name) and not self._excluded(name)

        report = facility_report(self._tango_host, period, wanted)
        if form["devices"] and not report.availability:
            raise ValueError(f"no device matches {form['devices']}")
        answer = _answer(page.render(report, None if is_file else form))
        if is_file:
            name = utc(period.end, "report-%Y-%m-%d-%H%M.html")
            answer.headers["Content-Disposition"] = f'attachment; filename="{name}"'
        return answer


def _answer(html: str, status: int = 200) -> web.Response:
    return web.Response(text=html, status=status, content_type="text/html", headers=_HEADERS)
