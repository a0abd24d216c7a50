"""The HTTP server's process: `python -m gpb.api.server ARCHIVE HOST PORT NAMES ORIGINS`, with spaces in the lists.

The station's summaries come on standard input, and it ends when that does. Its heartbeat goes to standard output.
"""

import os
import signal
import sys
import threading
from pathlib import Path

import uvicorn

from gpb.api import HEARTBEAT
from gpb.api.metrics import StationCollector
from gpb.api.routes import application
from gpb.runtime.network import claim
from ground_station.status import Summary

_NICENESS = 10  # the same as the update workers', so that receiving packets comes first


def _follow_the_station(collector: StationCollector) -> None:
    try:
        for line in sys.stdin.buffer:
            collector.take(Summary.model_validate_json(line))
    finally:
        os._exit(0)


async def _beat() -> None:
    print(HEARTBEAT, flush=True)


def main(archive: str, host: str, port: str, names: str, origins: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the station
    if sys.platform != "win32":
        os.nice(_NICENESS)
    collector = StationCollector()
    routes = application(Path(archive), collector, host, names.split(), origins.split())
    threading.Thread(target=_follow_the_station, args=[collector], daemon=True).start()
    config = uvicorn.Config(
        routes,
        log_level="warning",
        lifespan="off",
        ws="none",
        callback_notify=_beat,
        timeout_notify=0,  # as often as uvicorn looks, which is once a second
        timeout_graceful_shutdown=0,
    )
    try:
        # In the main thread, whose state is what the station sees of a process that waits for a processor.
        uvicorn.Server(config).run([claim(host, int(port))])
    except Exception as error:
        print(error, flush=True)
    finally:
        os._exit(1)  # a usual exit would wait for the queries


if __name__ == "__main__":
    main(*sys.argv[1:])
