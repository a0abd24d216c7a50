"""Running a service in the foreground: logs, signals and the event loop."""

import asyncio
import gc
import logging
import os
import queue
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any

STOP_LIMIT_S = 8  # longer than any clean stop, and shorter than the 10 s after which Docker kills
_LAST_WORDS_S = 0.5  # time to print the reason before a forced exit


def run_service(name: str, main: Coroutine[Any, Any, None]) -> None:
    """Run `main` until it returns, or until SIGINT, SIGTERM or SIGHUP stops it cleanly."""
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s {name} %(levelname)s %(message)s", datefmt="%H:%M:%S")

    # Each message makes a few short-lived objects; the default collector would rescan NumPy and SciPy for them.
    gc.freeze()
    gc.set_threshold(20_000)

    start_countdown = _countdown_to_exit()

    async def until_stopped() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(main)

        def stop(*_: object) -> None:
            start_countdown()
            # A second signal must not cut the clean-up short, and after the end the loop may be closed.
            if not task.cancelling() and not task.done():
                loop.call_soon_threadsafe(task.cancel)

        for stop_signal in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, stop_signal, None)
            if number and (stop_signal != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # nohup is respected
                signal.signal(number, stop)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    # aiomqtt needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop if sys.platform == "win32" else None) as runner:
        runner.run(until_stopped())


def warning_in(line: str) -> str | None:
    """Find the message in a line of a service's log, if it is a warning or worse."""
    found = re.fullmatch(r"[\d:]+ \w+ (?:WARNING|ERROR|CRITICAL) (.*)", line)
    return found[1] if found else None


def _countdown_to_exit() -> Callable[[], None]:
    """Return a function that forces the process to exit `STOP_LIMIT_S` after it is called.

    This ends what no cancellation reaches, such as a write to a full pipe or a name lookup that hangs.
    """
    started: queue.SimpleQueue[None] = queue.SimpleQueue()  # unlike an Event, safe to use from a signal handler

    def count_down() -> None:
        started.get()
        time.sleep(STOP_LIMIT_S)
        threading.Timer(_LAST_WORDS_S, os._exit, [1]).start()  # standard error may be the full pipe
        print(f"gpb: still blocked {STOP_LIMIT_S} s after the signal to stop; ending now", file=sys.stderr, flush=True)

    threading.Thread(target=count_down, name="countdown", daemon=True).start()
    return lambda: started.put(None)
