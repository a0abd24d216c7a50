"""Ground stations on a broker."""

import asyncio
import json
import time
from collections.abc import Sequence
from functools import partial

from ground_station.analysis.pool import FitPool, Lane
from ground_station.analysis.thread import AnalysisThread
from ground_station.station import Station
from protocol.link.address import BrokerAddress
from protocol.link.connection import Connection, stay_connected
from protocol.link.received import Received
from protocol.link.tasks import first_of, nap
from protocol.topics import Publication

_POLL_S = 0.1
_PAUSE_S = 0.001
_LONGEST_BURST_S = 0.5
# Fits would fill any core that they are given, so a worker rests for this many times as long as each took.
_REST = 1
_SURVEY_REST = 2
_RETAINED_S = 0.3  # for the broker to send what it has retained


class _Signals:
    """How one station's loops wake one another."""

    def __init__(self) -> None:
        self.link, self.analysis, self.fits, self.surveys = (asyncio.Event() for _ in range(4))


async def serve(stations: Sequence[Station], address: BrokerAddress, pool: FitPool | None) -> None:
    """Run until cancelled. Each craft has its own connection, for its own last will. No pool means no fits."""
    with AnalysisThread() as thread:
        jobs = []
        for station in stations:
            signals, station.fits_run = _Signals(), pool is not None
            jobs += [_link(station, address, signals), _analyse(station, thread, signals)]
            if pool:
                jobs += [_fit(station, thread, pool, lane, signals) for lane in pool.fits]
                jobs.append(_survey(station, thread, pool.surveys, signals))
        await first_of(*jobs)


async def _link(station: Station, address: BrokerAddress, signals: _Signals) -> None:
    arrived = asyncio.Event()
    results = [station.topics.under(f"gyro{gyro}/#") for gyro in station.gyros]
    found: dict[str, str | None] = {}  # the run of each result that the broker holds

    def on_message(message: Received) -> None:
        if not message.topic.startswith(station.topics.under("gyro")):
            station.receive(message)
            arrived.set()
            signals.link.set()
        elif message.retained and message.payload:
            found[message.topic] = _run_of(message.payload)

    async def session(connection: Connection) -> None:
        # Another station may have left an old run's results, which our archive knows nothing of.
        await connection.subscribe(station.filters, optional=results)
        retained_until_s: float | None = time.monotonic() + _RETAINED_S
        station.reconnected()
        while True:
            publications = station.step(time.monotonic())
            signals.analysis.set()
            signals.fits.set()
            signals.surveys.set()
            if retained_until_s and time.monotonic() > retained_until_s:
                retained_until_s = None
                await connection.unsubscribe(results)
            if station.run and found:
                stale = [topic for topic, run in found.items() if run != station.run and not station.retains(topic)]
                publications += [Publication(topic, b"", retain=True) for topic in stale]
                found.clear()
            await connection.publish(publications)
            if station.fatal:
                raise station.fatal
            # Even a busy station must let the connection have its turn.
            await (asyncio.sleep(_PAUSE_S) if station.busy else nap(signals.link, _POLL_S))
            await _let_burst_arrive(arrived, station)

    await stay_connected(
        address,
        name="ground",
        session=session,
        on_message=on_message,
        farewell=lambda: station.status(time.monotonic(), online=False),
        will=station.last_will,
    )


async def _let_burst_arrive(arrived: asyncio.Event, station: Station) -> None:
    """A step has fixed costs, a disk sync among them, so it should take a burst whole."""
    deadline_s = time.monotonic() + _LONGEST_BURST_S
    while arrived.is_set() and not station.has_full_step and time.monotonic() < deadline_s:
        arrived.clear()
        await asyncio.sleep(_PAUSE_S)


def _run_of(payload: bytes) -> str | None:
    try:
        return str(json.loads(payload)["run"])
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


async def _analyse(station: Station, thread: AnalysisThread, signals: _Signals) -> None:
    while True:
        await signals.analysis.wait()
        signals.analysis.clear()
        if job := station.analysis_job(time.monotonic()):
            findings = await thread.run(job)
            station.accept(findings)
            if findings.has_news:  # otherwise the link's next poll is soon enough
                signals.link.set()


async def _fit(station: Station, thread: AnalysisThread, pool: FitPool, lane: Lane, signals: _Signals) -> None:
    while True:
        await signals.fits.wait()
        signals.fits.clear()
        async with lane.turn:
            now_s, analyst = time.monotonic(), station.analyst
            quiet = station.is_quiet(now_s)
            if not analyst or not pool.is_open(lane, now_s, urgent=quiet or station.needs_a_fit):
                continue
            only_needed = station.at_full_speed  # the data then need the cores
            if chosen := await thread.run(partial(analyst.next_fit, now_s, quiet=quiet, only_needed=only_needed)):
                channel, job = chosen
                solutions = await lane.run(job, _REST)
                station.accept(await thread.run(partial(analyst.end_fit, channel, job, solutions, time.monotonic())))
                signals.link.set()


async def _survey(station: Station, thread: AnalysisThread, lane: Lane, signals: _Signals) -> None:
    while True:
        await signals.surveys.wait()
        signals.surveys.clear()
        async with lane.turn:
            now_s, analyst, ended = time.monotonic(), station.analyst, station.has_stopped
            if not analyst or (not ended and now_s < lane.rest_until_s):
                continue
            only_needed = station.at_full_speed and not ended  # the data then need the cores
            if chosen := await thread.run(partial(analyst.next_survey, now_s, ended=ended, only_needed=only_needed)):
                channel, job = chosen
                solutions = await (thread.run(job.run) if job.is_quick else lane.run(job, _SURVEY_REST))
                station.accept(await thread.run(partial(analyst.end_survey, channel, job, solutions, time.monotonic())))
                signals.link.set()
