"""The station's side of its HTTP server. That is another process, so no query can take the station's time."""

import asyncio
import logging
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from gpb.runtime.processes import spawn
from ground_station.station import Station

log = logging.getLogger(__name__)

_REPORT_INTERVAL_S = 0.5  # well inside SILENT_AFTER_S, after which the server refuses to give metrics


async def keep_serving(stations: Sequence[Station], archive: Path, host: str, port: int, names: Sequence[str]) -> None:
    """Run the server until cancelled, and start it again if it ends."""
    command = [sys.executable, "-P", "-m", "gpb.api.server", str(archive), host, str(port), *names]
    while True:
        # In the station's session, since Linux applies a low priority only within one.
        server = spawn(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=False)
        assert server.stdin
        try:
            with suppress(OSError):
                await _report(stations, server.stdin)
        finally:
            server.kill()
            server.wait()
        log.warning("the HTTP server has ended; starting another")
        await asyncio.sleep(1)


async def _report(stations: Sequence[Station], pipe: IO[bytes]) -> None:
    """Write each station's summary as a line of JSON. A server that stops reading blocks only a thread."""
    while True:
        lines = "".join(station.summary(time.monotonic()).model_dump_json() + "\n" for station in stations)
        await asyncio.to_thread(pipe.write, lines.encode())
        await asyncio.sleep(_REPORT_INTERVAL_S)
