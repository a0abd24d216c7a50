"""The station's side of its HTTP server. That is another process, so no query can take the station's time."""

import asyncio
import logging
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from gpb.api import HEARTBEAT
from gpb.runtime.network import claim
from gpb.runtime.processes import Child
from ground_station.scheduling.hangs import HangWatch
from ground_station.station import Station
from protocol.errors import GpbError
from protocol.link.tasks import mark_seen

log = logging.getLogger(__name__)

_INTERVAL_S = 0.5  # well inside SILENT_AFTER_S, after which the server refuses to give metrics
_SILENCE_LIMIT_S = 3.0  # without a heartbeat for this long, the routes do not count as served
_STALL_LIMIT_S = 10.0  # a silent server that uses no processor time for this long has hung
_PROCESSOR_LIMIT_S = 30.0  # so has one that uses this much in silence. Starting takes about a second


async def keep_serving(
    stations: Sequence[Station], archive: Path, host: str, port: int, names: Sequence[str], origins: Sequence[str]
) -> None:
    """Run the server until cancelled, replace it if it ends or hangs, and tell the stations whenever it is down."""
    arguments = [str(archive), host, str(port), " ".join(names), " ".join(origins)]
    command = [sys.executable, "-P", "-m", "gpb.api.server", *arguments]

    def set_failure(cause: str | None) -> None:
        for station in stations:
            station.heading.http_failure = cause and f"the HTTP server {cause}"

    set_failure("is starting")
    last_cause = None
    while True:
        try:
            claim(host, port).close()  # far cheaper than starting a process to find out
        except GpbError as error:
            cause = str(error)
        else:
            cause, last_cause = await _run_server(command, stations, set_failure), None
        set_failure(cause)
        if cause != last_cause:
            log.warning("the HTTP server %s; starting another", cause)
        last_cause = cause
        await asyncio.sleep(1)


async def _run_server(
    command: Sequence[str], stations: Sequence[Station], set_failure: Callable[[str | None], None]
) -> str:
    """Look after one process of the server until it ends or hangs, and say which.

    Queries run in its other threads, so a long one does not stop the heartbeat.
    """
    heard_s: float | None = None

    def hear(line: str) -> None:
        nonlocal heard_s
        if line == HEARTBEAT:
            heard_s = time.monotonic()
        else:
            log.warning("the HTTP server says: %s", line)

    # In the station's session, since Linux applies a low priority only within one.
    child = Child(command, hear, bufsize=0, start_new_session=False)
    watch, writing = HangWatch(child.pid, _STALL_LIMIT_S), None
    try:
        while child.poll() is None:
            is_silent = heard_s is not None and time.monotonic() - heard_s > _SILENCE_LIMIT_S
            set_failure(failure := "does not answer" if is_silent else None if heard_s else "is starting")
            if not failure:
                watch = HangWatch(child.pid, _STALL_LIMIT_S)
            elif watch.stall(_INTERVAL_S) or watch.used_s > _PROCESSOR_LIMIT_S:
                return "has hung"
            if not is_silent and (not writing or writing.done()):  # a silent one's reading would pass for progress
                lines = "".join(station.summary(time.monotonic()).model_dump_json() + "\n" for station in stations)
                # A server that stops reading blocks only a thread, and one that has ended is noticed above.
                writing = asyncio.get_running_loop().run_in_executor(None, child.stdin.write, lines.encode())
                writing.add_done_callback(mark_seen)
            await asyncio.sleep(_INTERVAL_S)
        return "has ended"
    finally:
        child.kill()
        child.wait()
