"""The station's side of its HTTP server. That is another process, so no query can take the station's time."""

import asyncio
import logging
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from gpb.api import HEARTBEAT
from gpb.runtime.processes import Child, claim
from ground_station.station import Station
from protocol.errors import GpbError
from protocol.link.tasks import first_of

log = logging.getLogger(__name__)

_INTERVAL_S = 0.5  # well inside SILENT_AFTER_S, after which the server refuses to give metrics
_SILENCE_LIMIT_S = 3.0  # without a heartbeat for this long, the routes do not count as served
_STALL_LIMIT_S = 10.0  # a silent server that neither uses nor asks for processor time for this long has hung
_PROCESSOR_LIMIT_S = 30.0  # so has one that uses this much in silence. Starting takes about a second


async def keep_serving(stations: Sequence[Station], archive: Path, host: str, port: int, names: Sequence[str]) -> None:
    """Run the server until cancelled, replace it if it ends or hangs, and tell the stations whenever it is down."""
    command = [sys.executable, "-P", "-m", "gpb.api.server", str(archive), host, str(port), *names]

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
            cause, last_cause = await _Server(command).run(stations, set_failure), None
        set_failure(cause)
        if cause != last_cause:
            log.warning("the HTTP server %s; starting another", cause)
        last_cause = cause
        await asyncio.sleep(1)


class _Server:
    """One process of the server. Queries run in its other threads, so a long one does not stop the heartbeat."""

    def __init__(self, command: Sequence[str]) -> None:
        self._heard_s: float | None = None
        self._ending = "has ended"
        # In the station's session, since Linux applies a low priority only within one.
        self._child = Child(command, self._hear, stdin=subprocess.PIPE, bufsize=0, start_new_session=False)

    async def run(self, stations: Sequence[Station], set_failure: Callable[[str | None], None]) -> str:
        """Look after the process until it ends or hangs, and say which."""
        process = self._child.process
        try:
            with suppress(OSError, psutil.NoSuchProcess):
                await first_of(self._report(stations), self._watch(set_failure))
        finally:
            process.kill()
            process.wait()
        return self._ending

    @property
    def _is_silent(self) -> bool:
        return self._heard_s is not None and time.monotonic() - self._heard_s > _SILENCE_LIMIT_S

    def _hear(self, line: str) -> None:
        if line == HEARTBEAT:
            self._heard_s = time.monotonic()
        else:
            log.warning("the HTTP server says: %s", line)

    async def _report(self, stations: Sequence[Station]) -> None:
        """Write each station's summary as a line of JSON. A server that stops reading blocks only a thread."""
        assert self._child.process.stdin
        while True:
            if not self._is_silent:  # reading them would pass for progress
                lines = "".join(station.summary(time.monotonic()).model_dump_json() + "\n" for station in stations)
                await asyncio.to_thread(self._child.process.stdin.write, lines.encode())
            await asyncio.sleep(_INTERVAL_S)

    async def _watch(self, set_failure: Callable[[str | None], None]) -> None:
        """Return when the process has ended or hung. Hanging goes by processor time, so load is no fault."""
        process = psutil.Process(self._child.process.pid)
        last_s, used_s, stalled_s = None, 0.0, 0.0
        while self._child.process.poll() is None:
            if self._heard_s is None or self._is_silent:
                set_failure("does not answer" if self._heard_s else "is starting")
                # In a Windows environment, the process is a launcher whose child does the work.
                total_s = sum(sum(one.cpu_times()[:2]) for one in [process, *process.children()])
                new_s, last_s = total_s - (total_s if last_s is None else last_s), total_s
                # Outside Linux, psutil calls a blocked process running too.
                wants_time = sys.platform == "linux" and process.status() == psutil.STATUS_RUNNING
                used_s, stalled_s = used_s + new_s, 0.0 if new_s or wants_time else stalled_s + _INTERVAL_S
            else:
                set_failure(None)
                last_s, used_s, stalled_s = None, 0.0, 0.0
            if stalled_s > _STALL_LIMIT_S or used_s > _PROCESSOR_LIMIT_S:
                self._ending = "has hung"
                return
            await asyncio.sleep(_INTERVAL_S)
