"""Ground stations on a broker."""

import asyncio
import json
import time
from collections.abc import Sequence

from ground_station.analysis.worker import FitWorker
from ground_station.station import Station
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.received import Received
from protocol.link.tasks import first_of, nap
from protocol.topics import Publication

_POLL_S = 0.1
_PAUSE_S = 0.001
_LONGEST_BURST_S = 0.5
_SURVEY_S = 0.3  # for the broker to send what it has retained


async def serve(stations: Sequence[Station], address: BrokerAddress, worker: FitWorker | None) -> None:
    """Run until cancelled. Each craft has its own connection, for its own last will. No worker means no fits."""
    jobs = []
    for station in stations:
        wake, stepped = asyncio.Event(), asyncio.Event()
        jobs.append(_link(station, address, wake, stepped))
        if worker:
            jobs.append(_fit(station, worker, wake, stepped))
    await first_of(*jobs)


async def _link(station: Station, address: BrokerAddress, wake: asyncio.Event, stepped: asyncio.Event) -> None:
    results = [station.topics.under(f"gyro{gyro}/#") for gyro in station.gyros]
    found: dict[str, str | None] = {}  # the run of each result that the broker holds

    def on_message(message: Received) -> None:
        if not message.topic.startswith(station.topics.under("gyro")):
            station.receive(message)
            wake.set()
        elif message.retained and message.payload:
            found[message.topic] = _run_of(message.payload)

    async def session(connection: Connection) -> None:
        # Another station may have left an old run's results, which our archive knows nothing of.
        await connection.subscribe([*station.filters, *results])
        survey_ends_s: float | None = time.monotonic() + _SURVEY_S
        station.reconnected()
        while True:
            publications = station.step(time.monotonic())
            stepped.set()
            if survey_ends_s and time.monotonic() > survey_ends_s:
                survey_ends_s = None
                await connection.unsubscribe(results)
            if station.run and found:
                stale = [topic for topic, run in found.items() if run != station.run and not station.retains(topic)]
                publications += [Publication(topic, b"", retain=True) for topic in stale]
                found.clear()
            await connection.publish(publications)
            if not station.busy:
                await nap(wake, _POLL_S)
            await _let_burst_arrive(wake, station)

    await stay_connected(
        address,
        name="ground",
        session=session,
        on_message=on_message,
        farewell=lambda: station.status(time.monotonic(), online=False),
    )


async def _let_burst_arrive(wake: asyncio.Event, station: Station) -> None:
    """A step has fixed costs, a disk sync among them, so it should take a burst whole."""
    deadline_s = time.monotonic() + _LONGEST_BURST_S
    while time.monotonic() < deadline_s:
        wake.clear()
        await asyncio.sleep(_PAUSE_S)
        if not wake.is_set() or station.has_full_step:
            return


def _run_of(payload: bytes) -> str | None:
    try:
        return str(json.loads(payload)["run"])
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


async def _fit(station: Station, worker: FitWorker, wake: asyncio.Event, stepped: asyncio.Event) -> None:
    while True:
        await stepped.wait()
        stepped.clear()
        async with worker.turn:
            began_s = time.monotonic()
            if chosen := station.next_fit(began_s, resting=began_s < worker.rest_until_s):
                station.end_fit(*chosen, await worker.run(chosen[1]))
                wake.set()
                # Fits would fill any core that they are given. At full speed the data need it more.
                worker.rest_until_s = time.monotonic() + (time.monotonic() - began_s) * (
                    6 if station.at_full_speed else 1
                )
