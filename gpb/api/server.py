"""The HTTP server's process: `python -m gpb.api.server ARCHIVE HOST PORT [NAME ...]`.

The station's summaries come on standard input, and it ends when that does.
"""

import os
import signal
import sys
import threading
from pathlib import Path

import uvicorn

from gpb.api.metrics import StationCollector
from gpb.api.routes import application
from gpb.runtime.processes import claim
from ground_station.publish.summary import Summary

_NICENESS = 10  # the same as the update workers', so that receiving packets comes first


def _follow_the_station(collector: StationCollector) -> None:
    try:
        for line in sys.stdin.buffer:
            collector.take(Summary.model_validate_json(line))
    finally:
        os._exit(0)


def main(archive: str, host: str, port: str, *names: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the station
    if sys.platform != "win32":
        os.nice(_NICENESS)
    collector = StationCollector()
    routes = application(Path(archive), collector, host, names)
    server = uvicorn.Server(uvicorn.Config(routes, log_level="warning", lifespan="off", ws="none"))
    # Outside the main thread, uvicorn leaves the signals alone.
    threading.Thread(target=server.run, args=([claim(host, int(port))],), daemon=True).start()
    _follow_the_station(collector)


if __name__ == "__main__":
    main(*sys.argv[1:])
