"""Running coroutines side by side, so that none is left behind."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, NoReturn

AnyCoroutine = Coroutine[Any, Any, Any]


async def until_one_ends(*jobs: AnyCoroutine) -> None:
    """Run jobs, and end as the first to end does. Unlike a TaskGroup, raise its error as it is."""
    async with running(*jobs) as tasks:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task.done()).result()


@contextlib.asynccontextmanager
async def running(*jobs: AnyCoroutine) -> AsyncIterator[list[asyncio.Task[Any]]]:
    """Run jobs for the length of a block."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


class OnDemand:
    """Has a session do a job in its own task, so that whoever asks cannot cancel it half way."""

    def __init__(self) -> None:
        self._due, self._done = asyncio.Event(), asyncio.Event()

    async def ask(self) -> None:
        """Wait for a run of the job that begins after this call."""
        self._due.set()
        await self._done.wait()

    async def serve(self, job: Callable[[], Awaitable[None]]) -> NoReturn:
        while True:
            await self._due.wait()
            self._due.clear()
            done, self._done = self._done, asyncio.Event()
            await job()
            done.set()
