"""Running a service in the foreground: logs, signals and the event loop."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Coroutine
from typing import Any


def run_service(name: str, main: Coroutine[Any, Any, None]) -> None:
    """Run until it returns, or until Ctrl-C or SIGTERM, which stop it cleanly."""
    logging.basicConfig(level=logging.INFO, format=f"%(asctime)s {name} %(levelname)s %(message)s", datefmt="%H:%M:%S")

    # Each message makes a few short-lived objects; the default collector would rescan NumPy and SciPy for them.
    gc.freeze()
    gc.set_threshold(20_000)

    async def until_stopped() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(main)

        def stop(*_: object) -> None:
            if not task.cancelling():  # a second signal must not cut the clean-up short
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
