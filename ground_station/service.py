"""The asyncio service that connects ground stations to a broker, and runs their quick looks and their fits."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence
from contextlib import nullcontext

from ground_station.archive.record import Chain
from ground_station.ingest.receiver import MESSAGES_PER_STEP
from ground_station.live.look import AnalysisThread
from ground_station.scheduling.pool import FitPool, Worker, release_free_memory
from ground_station.station import Station
from protocol.link.address import BrokerAddress
from protocol.link.connection import AroundPublish, Connection, stay_connected
from protocol.link.tasks import first_of, wait_for_event
from protocol.messages.status import SILENT_AFTER_S
from protocol.topics import Received

_POLL_S = 0.1  # an idle station still steps this often, for its timers
_CONNECTION_POLL_S = 0.5  # short beside SILENT_AFTER_S, so it adds little to the delay of the alarm
_PAUSE_S = 0.001  # just enough to let the connection read and write
_LONGEST_BURST_S = 0.5  # a longer wait saves commits, but delays the acknowledgement
_IDLE_S = 10.0  # after which the surveys' worker ends, and gives its memory back
_RETAINED_S = 0.3  # for the broker to send what it has retained


class _Signals:
    """The events by which one station's loops wake one another, and the workers that all stations share."""

    def __init__(self, workers: Sequence[asyncio.Event]) -> None:
        self.link, self.analysis, self.workers = asyncio.Event(), asyncio.Event(), workers
        self.connected = asyncio.Event()


async def serve(
    stations: Sequence[Station], address: BrokerAddress, pool: FitPool, around_publish: AroundPublish = nullcontext
) -> None:
    """Serve the stations until cancelled. Each craft has its own connection, for its own last will."""
    workers = [*pool.for_updates, pool.for_surveys]
    wakes = [asyncio.Event() for _ in workers]
    signals = {station: _Signals(wakes) for station in stations}
    with AnalysisThread() as thread:
        jobs = [_link(station, address, own, around_publish) for station, own in signals.items()]
        jobs += [_analyse(station, thread, own) for station, own in signals.items()]
        jobs += [_notice_a_lost_broker(station, own) for station, own in signals.items()]
        jobs += [_work(pool, worker, wake, signals) for worker, wake in zip(workers, wakes, strict=True)]
        await first_of(*jobs)


async def _link(station: Station, address: BrokerAddress, signals: _Signals, around_publish: AroundPublish) -> None:
    """Keep one station connected: pass it what arrives, step it, and publish what it returns."""
    arrived = asyncio.Event()
    results = [station.topics.under(f"gyro{gyro}/#") for gyro in station.gyros]

    def on_message(message: Received) -> None:
        if not message.topic.startswith(station.topics.under("gyro")):
            station.ingest.inbox.put(message)
            arrived.set()
            signals.link.set()
        elif message.retained and message.payload:
            station.outbox.hear_retained(message.topic, message.payload)

    async def session(connection: Connection) -> None:
        # The results are heard only for as long as it takes to learn which the broker has retained.
        await connection.subscribe(station.ingest.inbox.filters, optional=results)
        retained_until_s: float | None = time.monotonic() + _RETAINED_S
        station.reconnected()
        while True:
            publications = station.step(time.monotonic())
            signals.analysis.set()
            for wake in signals.workers:
                wake.set()
            if retained_until_s and time.monotonic() > retained_until_s:
                retained_until_s = None
                await connection.unsubscribe(results)
            await connection.publish(publications)
            if station.fatal:
                raise station.fatal
            # Even a busy station must let the connection have its turn.
            is_busy = station.ingest.inbox or station.progress.intake.unchecked
            await (asyncio.sleep(_PAUSE_S) if is_busy else wait_for_event(signals.link, _POLL_S))
            await _let_burst_arrive(arrived, station)

    async def watched_session(connection: Connection) -> None:
        signals.connected.set()
        try:
            await session(connection)
        finally:
            signals.connected.clear()

    await stay_connected(
        address,
        name="ground",
        session=watched_session,
        on_message=on_message,
        farewell=lambda: station.farewell(time.monotonic()),
        will=station.last_will,
        around_publish=around_publish,
    )


async def _notice_a_lost_broker(station: Station, signals: _Signals) -> None:
    while True:
        try:
            async with asyncio.timeout(SILENT_AFTER_S):
                await signals.connected.wait()
        except TimeoutError:
            station.wait_for_the_broker()
        await asyncio.sleep(_CONNECTION_POLL_S)


async def _let_burst_arrive(arrived: asyncio.Event, station: Station) -> None:
    """Wait while messages keep arriving. A step has fixed costs, such as a disk sync, so it should take them all."""
    deadline_s = time.monotonic() + _LONGEST_BURST_S
    while arrived.is_set() and len(station.ingest.inbox) < MESSAGES_PER_STEP and time.monotonic() < deadline_s:
        arrived.clear()
        await asyncio.sleep(_PAUSE_S)


async def _analyse(station: Station, thread: AnalysisThread, signals: _Signals) -> None:
    while True:
        await signals.analysis.wait()
        signals.analysis.clear()
        if job := station.analysis_job(time.monotonic()):
            findings = await thread.run(job)
            station.accept(findings)
            # Otherwise the link's next poll is soon enough.
            if findings.has_news or (findings.analysed.finished and station.progress.intake.clock_is_stopped):
                signals.link.set()


async def _work(pool: FitPool, worker: Worker, wake: asyncio.Event, signals: dict[Station, _Signals]) -> None:
    """Give one worker the jobs that are due, from each station in turn."""
    stations, worked_s = deque(signals), time.monotonic()
    chain: Chain = "survey" if worker is pool.for_surveys else "update"
    while True:
        await wake.wait()
        wake.clear()
        for _ in range(len(stations)):
            stations.rotate(-1)
            if job := stations[0].record_job(chain, time.monotonic()):
                outcome = await pool.run(worker, job.work)
                job.recorder.accept(job, outcome, worked_s := time.monotonic())
                signals[stations[0]].link.set()
                wake.set()
                release_free_memory()
        if chain == "survey" and time.monotonic() - worked_s > _IDLE_S:
            worker.stop()
