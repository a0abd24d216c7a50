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
STOP_WITH_INPUT = "GPB_STOP_WITH_INPUT"  # the variable by which a parent asks for `stop_with_input`
_LAST_WORDS_S = 0.5  # time to print the reason before a forced exit


def run_service(name: str, main: Coroutine[Any, Any, object]) -> bool:
    """Run `main` until it returns, or until SIGINT, SIGTERM or SIGHUP stops it cleanly. Say whether it returned."""
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s {name} %(levelname)s %(message)s", datefmt="%H:%M:%S")

    # Each message makes a few short-lived objects; the default collector would rescan NumPy and SciPy for them.
    gc.freeze()
    gc.set_threshold(20_000)

    start_countdown = _countdown_to_exit()

    async def until_stopped() -> bool:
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
        return not task.cancelled()

    # aiomqtt needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop if sys.platform == "win32" else None) as runner:
        return runner.run(until_stopped())


def stop_with_input() -> None:
    """Stop as on SIGTERM once standard input ends, which it does when the parent closes it or dies.

    A signal would not do: a parent that is killed sends none, and on Windows it runs no handler.
    """
    # On Windows, a read that waits on standard input blocks each library and child that looks at it while loading.
    pipe = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))  # until the service runs, there is nothing to save

    def wait() -> None:
        while os.read(pipe, 4096):
            pass
        stop = signal.getsignal(signal.SIGTERM)
        assert callable(stop)
        stop(signal.SIGTERM, None)  # a signal raised in this thread would not wake the event loop

    threading.Thread(target=wait, name="input", daemon=True).start()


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
