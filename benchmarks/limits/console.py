"""Requests to a real console, whose Tango database is away."""

import asyncio
import base64
import gzip
import logging
import os
import socket
import struct
from unittest import mock

import aiohttp
import numpy as np

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, Strain, letters
from ska_elements.console import actions, charts, server, traces, words
from ska_elements.console.access import Policy
from ska_elements.console.pages import plot
from ska_elements.console.pages.view import View
from ska_elements.model import Reading


def _asking(ask):
    async def visit(given):
        logging.disable()
        with socket.socket() as absent:
            absent.bind(("127.0.0.1", 0))
            host = os.environ["TANGO_HOST"] = f"127.0.0.1:{absent.getsockname()[1]}"
            async with server.serving(Policy("127.0.0.1"), 0, host, ["*"], []) as port:
                url = f"http://127.0.0.1:{port}"
                async with aiohttp.ClientSession(url, headers={"Origin": url}) as session:
                    return await ask(session, given)

    return lambda given: asyncio.run(visit(given))


@_asking
async def _act(session, body):
    headers = {"Content-Encoding": "gzip"} if body.startswith(b"\x1f\x8b") else {}
    async with session.post("/actions", data=body, headers=headers) as answer:
        return await answer.text()


@_asking
async def _view(session, text):
    async with session.ws_connect("/frames") as page:
        await page.send_str(text)
        while (message := await page.receive()).type is aiohttp.WSMsgType.TEXT:
            pass
        return aiohttp.WSCloseCode(message.data).name


@_asking
async def _pages(session, count):
    pages = [await session.ws_connect("/frames") for _ in range(count)]
    answers = [await page.receive() for page in pages]
    await asyncio.gather(*(page.close() for page in pages))
    return answers[-1].extra


def _signed(user):
    return actions.read_action(
        {"kind": "command", "user": user, "targets": {"a/b/c": ["On"]}}, ["a/b/c"]
    )


def _side(image):
    png = base64.b64decode(charts.picture(image)[0].partition(",")[2])
    return max(struct.unpack_from(">2I", png, 16))


def _most_plotted(count):
    trend, most = traces.Trend(mock.Mock(changed=bool), "a/b/c/d", 3600), 0
    for number in range(count):
        trend.take(Reading.now(number))
        most = max(most, len(trend._points))
    return most


def _chunks_plotted(count):
    stream = traces.Stream(mock.Mock(changed=bool), "a/b/c/d", 1e5)
    for number in range(count):
        stream.take(Reading(np.ones(1), number / 1e5))
    return len(stream.points()[0])


_BYTES = server.MAX_ACTION_BYTES
TRIALS = [
    Refusal(
        "console, action",
        limit("console.server.MAX_ACTION_BYTES"),
        b"{}".ljust,
        _act,
        "at most 256 KiB",
        far=3,
    ),
    Refusal(
        "console, action in gzip",
        limit("console.server.MAX_ACTION_BYTES"),
        lambda n: gzip.compress(b"{}".ljust(n), 1),
        _act,
        "at most 256 KiB",
        far=400,
    ),
    Refusal(
        "console, an operator's name",
        limit("console.actions._LONGEST_NAME"),
        letters,
        _signed,
        "at most 64",
        far=1000,
    ),
    Cut(
        "console, a search",
        limit("console.pages.view._LONGEST"),
        lambda n: f"find={letters(n)}",
        lambda text: len(View.parse(text).get("find")),
    ),
    Cut(
        "console, a value",
        limit("console.words.LONGEST_VALUE"),
        letters,
        lambda text: words.value_text(text).count("x"),
        far=10_000,
    ),
    Cut(
        "console, a picture",
        limit("console.charts._LONGEST_SIDE"),
        lambda n: np.ones((n, n)),
        _side,
        keeps=range(129, 257),
    ),
    Cut(
        "console, a command's answer",
        limit("console.actions._LONGEST_RESULT"),
        letters,
        lambda text: actions._result_text([text]).count("x"),
        far=1000,
    ),
    Cut("console, points of a plot", limit("console.traces._MAX_POINTS"), int, _most_plotted),
    Cut("console, chunks of a stream", limit("console.traces._MAX_CHUNKS"), int, _chunks_plotted),
    Refusal(
        "console, columns as lines",
        limit("console.pages.plot._MOST_LINES"),
        lambda n: np.ones((1000, n)),
        lambda values: plot._array(values).picture,
        "data:image/png",
        far=1000,
    ),
    Strain("console, nested action", lambda: b"[" * _BYTES, _act, "not a JSON object"),
    Refusal(
        "console, view",
        limit("console.server._MAX_VIEW_BYTES"),
        "{}".ljust,
        _view,
        "MESSAGE_TOO_BIG",
    ),
    Refusal(
        "console, pages", limit("console.server.MAX_TABS"), int, _pages, "already serves", far=3
    ),
]
