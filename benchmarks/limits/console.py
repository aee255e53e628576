"""Requests to a real console, whose Tango database is away."""

import asyncio
import gzip
import logging
import os
import socket

import aiohttp

from benchmarks.limits.trials import Refusal, Strain
from ska_elements.console import server
from ska_elements.console.access import Policy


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


_BYTES = server.MAX_ACTION_BYTES
TRIALS = [
    Refusal("console, action", _BYTES, b"{}".ljust, _act, "at most 256 KiB", far=3),
    Refusal(
        "console, action in gzip",
        _BYTES,
        lambda n: gzip.compress(b"{}".ljust(n), 1),
        _act,
        "at most 256 KiB",
        far=400,
    ),
    Strain("console, nested action", lambda: b"[" * _BYTES, _act, "not a JSON object"),
    Refusal("console, view", server._MAX_VIEW_BYTES, "{}".ljust, _view, "MESSAGE_TOO_BIG"),
    Refusal("console, pages", server.MAX_TABS, int, _pages, "already serves", far=3),
]
