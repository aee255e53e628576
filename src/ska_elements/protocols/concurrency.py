"""Running coroutines side by side, so that none is left behind."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any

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
