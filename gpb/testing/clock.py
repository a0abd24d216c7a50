"""The check that a test has not frozen the clock by which a mission's services and timeouts run."""

import asyncio
import inspect
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from protocol.errors import GpbError

_POLL_S = 0.02  # freezegun takes about this long just to begin a freeze
_JUMP_S = 60.0  # longer than a test would block its loop
_FROZEN = (
    "time.monotonic has been frozen or moved, as by freezegun or time-machine 2, and a mission cannot run without it."
    " Freeze time only outside the mission, or use time-machine 3, which leaves that clock alone"
)


def check_clock() -> None:
    if not inspect.isbuiltin(time.monotonic):  # freezegun's, whose time depends on the caller even if it ticks
        raise GpbError(_FROZEN)


async def watch_clock() -> None:
    """Raise `GpbError` if the loop runs during a freeze. Timers that are set then are wrong even after it."""
    loop, never = asyncio.get_running_loop(), threading.Event()
    with ThreadPoolExecutor(1, "clock") as thread:
        while True:
            check_clock()
            before_s = time.monotonic()
            await loop.run_in_executor(thread, never.wait, _POLL_S)  # the loop's own timers stop in a freeze
            # time-machine 2 makes the clock give the date, even after the travel. That is harmless while it runs on.
            gives_the_date = abs(time.monotonic() - time.time()) < 1
            if gives_the_date and not 0 < time.monotonic() - before_s < _JUMP_S:
                raise GpbError(_FROZEN)
