"""Running a service's tasks together, and ending them for certain."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any


async def first_of(*jobs: Awaitable[None]) -> None:
    """Run the jobs together until one ends or fails, and cancel the rest."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        await cancel(*tasks)


async def cancel(*tasks: "asyncio.Future[Any]") -> None:
    """Cancel the tasks until they have ended. Before Python 3.12, `wait_for` can swallow a cancellation."""
    for task in tasks:
        task.add_done_callback(mark_seen)  # first, since this wait may itself be cancelled
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=2)


@contextmanager
def in_own_thread(name: str, job: Callable[[Awaitable[None]], Awaitable[None]]) -> Iterator[None]:
    """Run a job on an event loop of its own. It is given an awaitable that is done when the `with` ends."""
    stop: Future[None] = Future()
    stop.set_running_or_notify_cancel()  # so that a job which stops waiting cannot cancel it

    async def main() -> None:
        await job(asyncio.wrap_future(stop))

    def run() -> None:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(main())

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set_result(None)
        thread.join()


def mark_seen(outcome: "asyncio.Future[Any]") -> None:
    """Retrieve a future's exception, so that asyncio does not log that it was never retrieved."""
    if not outcome.cancelled():
        outcome.exception()


async def wait_for_event(wake: asyncio.Event, timeout_s: float) -> None:
    """Sleep until `wake` is set or the time is up, and clear it."""
    timer = asyncio.get_running_loop().call_later(timeout_s, wake.set)
    try:
        await wake.wait()
    finally:
        timer.cancel()
    wake.clear()
