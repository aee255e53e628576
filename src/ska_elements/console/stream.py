"""Frames over a WebSocket.

A browser asks for each frame, and the frame carries the request's stamp back. So frames never
queue up on a slow link, and the browser knows by its own clock how old its picture can be.
"""

import asyncio
import contextlib
import json
import time
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from ska_elements.console.element import Element
from ska_elements.console.pages.view import View
from ska_elements.console.screen import Screen
from ska_elements.runtime.worker import Worker

_SHORTEST_PAUSE = 0.2
_LONGEST_PAUSE = 1.0
_SILENCE = 60.0
"""Seconds without a request after which a browser is taken to have gone."""


class Stream:
    def __init__(
        self, socket: web.WebSocketResponse, worker: Worker, element: Element, refusal: str
    ) -> None:
        self._socket, self._worker = socket, worker
        self._loop = asyncio.get_running_loop()
        self._screen = Screen(element, refusal, self._changed)
        self._view, self._stamp = View({}), None
        self._asked, self._news = asyncio.Event(), asyncio.Event()
        self._told = False

    async def run(self) -> None:
        tasks = [asyncio.create_task(job) for job in (self._listen(), self._send())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with contextlib.suppress(ConnectionError, TimeoutError, asyncio.CancelledError):
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            self._worker.soon(self._screen.close)

    async def _listen(self) -> None:
        while (message := await self._socket.receive(_SILENCE)).type is WSMsgType.TEXT:
            try:
                request = json.loads(message.data)
                view, self._stamp = View.parse(request["view"]), request["stamp"]
            except (ValueError, LookupError, TypeError, RecursionError):
                await self._socket.close(code=WSCloseCode.UNSUPPORTED_DATA)
                return
            if view != self._view:
                self._news.set()
            self._view = view
            self._asked.set()

    async def _send(self) -> None:
        self._news.set()
        while True:
            await self._asked.wait()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), _LONGEST_PAUSE - _SHORTEST_PAUSE)
            self._asked.clear()
            self._news.clear()
            stamp = self._stamp
            # Behind every event that has arrived, so a frame also vouches for the worker.
            frame = await asyncio.wrap_future(self._worker.submit(self._draw, self._view))
            await self._socket.send_json({**frame, "stamp": stamp})
            await asyncio.sleep(_SHORTEST_PAUSE)

    def _draw(self, view: View) -> dict[str, Any]:
        self._told = False
        return {"drawn": time.time(), "regions": self._screen.draw(view)}

    def _changed(self) -> None:
        if not self._told:
            self._told = True
            self._loop.call_soon_threadsafe(self._news.set)
