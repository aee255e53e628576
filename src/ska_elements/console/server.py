"""The web server."""

import asyncio
import contextlib
import importlib.util
import logging
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from aiohttp import WSCloseCode, web
from aiohttp.typedefs import Handler

from ska_elements.console.access import Policy, Visitor
from ska_elements.console.actions import perform, read_action
from ska_elements.console.element import Element
from ska_elements.console.metrics import CONTENT_TYPE, Metrics
from ska_elements.console.pages.plot import exports
from ska_elements.console.report import ReportPage
from ska_elements.console.stream import Stream
from ska_elements.model import ElementError
from ska_elements.parsing.text import printable
from ska_elements.runtime.subscribe.subscriber import Subscriber
from ska_elements.runtime.worker import Worker

MAX_TABS = 32
MAX_ACTIONS = 4
MAX_ACTION_BYTES = 256 * 1024
MAX_ACTION_DELAY = 10.0
"""The oldest picture on which an action may rest, so that none is done long after it was meant."""
_SCRAPE_TIMEOUT = 5.0
_MAX_VIEW_BYTES = 8192
_STATIC = Path(__file__).with_name("static")
_EMPTY = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
"""The hash of no text. Plotly makes empty style elements, and gives them rules by script."""
_PIXELATED = "'sha256-AR/cKIZjWPcPmBUPDA6oti9XBiTbJvz0Cro2J1VzzS8='"
"""The hash of the style with which Plotly keeps an image's cells sharp."""
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY}; img-src 'self' data:; "
        f"style-src-attr 'unsafe-hashes' {_EMPTY} {_PIXELATED}; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}

log = logging.getLogger(__package__)


@contextlib.asynccontextmanager
async def serving(
    policy: Policy, port: int, tango_host: str, include: Sequence[str], exclude: Sequence[str]
) -> AsyncIterator[int]:
    """Run a console, and give its port. Device names are those of the process's TANGO_HOST."""
    async with contextlib.AsyncExitStack() as stack:
        worker = stack.enter_context(contextlib.closing(Worker("console", log)))
        subscriber = stack.enter_context(Subscriber(worker))
        element = Element(subscriber, tango_host, include, exclude)
        stack.callback(element.close)
        application = _Console(policy, worker, element).application()
        application.router.add_get("/report", ReportPage(tango_host, include, exclude).serve)
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, policy.listen, port).start()
        yield runner.addresses[0][1]


class _Console:
    def __init__(self, policy: Policy, worker: Worker, element: Element) -> None:
        self._policy, self._worker, self._element = policy, worker, element
        self._sockets: set[web.WebSocketResponse] = set()
        self._acting = 0
        self._exporting = asyncio.Lock()
        self._metrics = Metrics(element)

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard], client_max_size=MAX_ACTION_BYTES)
        application.router.add_get("/", self._page)
        application.router.add_static("/static", _STATIC)
        application.router.add_get("/plotly.js", self._plotly)
        application.router.add_get("/plots/{secret}", self._csv)
        application.router.add_get("/frames", self._frames)
        application.router.add_get("/metrics", self._scrape)
        application.router.add_post("/actions", self._act)
        application.on_response_prepare.append(self._add_headers)
        application.on_shutdown.append(self._close_sockets)
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._visitor(request, is_page=True)
            return await handler(request)
        except ElementError as error:
            return web.Response(status=403, text=str(error))

    def _visitor(self, request: web.Request, is_page: bool = False) -> Visitor:
        return self._policy.admit(request.remote or "", request.headers, is_page)

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)

    async def _close_sockets(self, application: web.Application) -> None:
        closings = (socket.close(code=WSCloseCode.GOING_AWAY) for socket in self._sockets)
        await asyncio.gather(*closings, return_exceptions=True)

    async def _page(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def _plotly(self, request: web.Request) -> web.StreamResponse:
        package = importlib.util.find_spec("plotly")  # Only its script is used.
        assert package and package.origin
        return web.FileResponse(Path(package.origin).with_name("package_data") / "plotly.min.js")

    async def _csv(self, request: web.Request) -> web.StreamResponse:
        # One at a time, so that the threads are never all taken when an action needs one.
        async with self._exporting:
            if not (export := exports.get(request.match_info["secret"])):
                return web.Response(status=404, text="the plot is no longer open")
            try:
                text = await asyncio.to_thread(export)
            except ElementError as error:
                return web.Response(status=400, text=str(error))
        return _download("plot.csv", text.encode(), "text/csv")

    async def _scrape(self, request: web.Request) -> web.StreamResponse:
        asked = asyncio.wrap_future(self._worker.submit(self._metrics.snapshot))
        try:
            snapshot = await asyncio.wait_for(asked, _SCRAPE_TIMEOUT)
        except TimeoutError:
            return web.Response(status=503, text="the console is too far behind")
        if not snapshot:
            return web.Response(status=503, text="the devices have not been listed yet")
        text = await asyncio.to_thread(snapshot.text)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE})

    async def _frames(self, request: web.Request) -> web.StreamResponse:
        refusal = self._policy.refusal(self._visitor(request))
        socket = web.WebSocketResponse(timeout=1, max_msg_size=_MAX_VIEW_BYTES)
        await socket.prepare(request)
        if len(self._sockets) >= MAX_TABS:
            why = f"The console already serves {MAX_TABS} pages."
            await socket.close(code=WSCloseCode.TRY_AGAIN_LATER, message=why.encode())
            return socket
        self._sockets.add(socket)
        try:
            await socket.send_json({"needsToken": self._policy.token is not None})
            await Stream(socket, self._worker, self._element, refusal).run()
        except ConnectionError:
            pass
        finally:
            self._sockets.discard(socket)
        return socket

    async def _act(self, request: web.Request) -> web.StreamResponse:
        visitor = self._visitor(request)
        what = f"a request from {visitor.origin}"
        try:
            given = await _body(request)
            self._policy.authorise(visitor, str(given.get("token", "")))
            action = read_action(given, self._element.devices)
            what = f"{action.user} at {visitor.origin}: {action}"
            drawn = given.get("drawn")
            if not isinstance(drawn, int | float) or not _is_recent(drawn):
                raise ValueError("the page was out of date, so nothing was done")
            if self._acting >= MAX_ACTIONS:
                raise ValueError(f"{MAX_ACTIONS} actions are under way, so nothing was done")
            self._acting += 1
            try:
                result = await asyncio.to_thread(perform, action, visitor)
            finally:
                self._acting -= 1
        except (ValueError, ElementError) as error:
            log.warning("%s", printable(f"{what}: failed: {error}"))
            forbidden = isinstance(error, ElementError) and error.reason == "Forbidden"
            return web.Response(status=403 if forbidden else 400, text=str(error))
        log.info("%s", printable(f"{what}: {result.text[:200]}"))
        if result.file:
            return _download(*result.file, "application/octet-stream")
        return web.Response(text=result.text, headers={"Running-Command": quote(result.running)})


def _download(name: str, content: bytes, kind: str) -> web.Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return web.Response(body=content, content_type=kind, headers=headers)


def _is_recent(stamp: float) -> bool:
    return time.time() - MAX_ACTION_DELAY < stamp < time.time() + MAX_ACTION_DELAY


async def _body(request: web.Request) -> dict[str, Any]:
    try:
        given = await request.json()
    except web.HTTPRequestEntityTooLarge:
        raise ValueError(f"a request has at most {MAX_ACTION_BYTES // 1024} KiB") from None
    except (ValueError, LookupError, RecursionError):
        given = None
    if not isinstance(given, dict):
        raise ValueError("the request is not a JSON object")
    return given
