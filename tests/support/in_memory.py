"""Both ends joined in memory, on a clock that the test turns."""

import math
import sqlite3
from contextlib import closing

from protocol.topics import Received, parse
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.downlink.radio import Radio
from spacecraft_sim.downlink.source import SimulatedSource
from spacecraft_sim.downlink.transmitter import Transmitter
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator, samples_in

ONE_GYRO = scenario_from({"gyro": [{"number": 1}]})
FRAMES = "gpb/gpb1/downlink/gyro1/frame"


def transmitter_for(hours, faults=None, speed=None, seed=0, scenario=ONE_GYRO):
    source = SimulatedSource(Simulator(scenario, seed))
    return Transmitter(
        source, Radio(faults or scenario.faults, seed), MissionClock(speed, 0, samples_in(hours)), scenario.contact
    )


def downlink(publications, station):
    """All but the truth, which a station never subscribes to."""
    for publication in publications or []:
        if "truth" not in publication.topic:
            station.ingest.inbox.put(Received(publication.topic, publication.payload, False))


def deliver(transmitter, station, now_s=0.0, uplink_works=lambda: True, analyse=False, published=None):
    """Until the station has acknowledged the whole run. Returns the time."""
    for _ in range(20_000):
        now_s += 0.1
        has_said_so = transmitter.clock.finished  # the final status goes out in the step after the last packets
        downlink(transmitter.step(now_s), station)
        for publication in station.step(now_s):
            if published is not None:
                published.append(publication)
            if "uplink" in publication.topic and uplink_works():
                transmitter.hear(Received(publication.topic, publication.payload, False), now_s)
        if analyse and (job := station.analysis_job(now_s)):
            station.accept(job())
        if transmitter.delivered and has_said_so:
            farewell = transmitter.status(online=False)
            station.ingest.inbox.put(Received(farewell.topic, farewell.payload, False))
            return now_s
    raise AssertionError("the run was never delivered")


def exchange(station, transmitters, now_s, seconds, published=None):
    """Run them together for a while. `station` may be None. Returns the time."""
    for _ in range(round(10 * seconds)):
        now_s += 0.1
        for transmitter in transmitters:
            for sent in transmitter.step(now_s) or []:
                downlink([sent] if station else [], station)
                for listener in transmitters if sent.topic.endswith("status/spacecraft") and not station else []:
                    listener.hear_status(Received(sent.topic, sent.payload, False), now_s)
        for publication in station.step(now_s) if station else []:
            if published is not None:
                published.append(publication)
            for transmitter in transmitters if "uplink" in publication.topic else []:
                transmitter.hear(Received(publication.topic, publication.payload, False), now_s)
    return now_s


def work_off(station, now_s, fits=True, surveys=False, most_jobs=math.inf):
    """Do what the service's thread and workers would, until they have nothing to do now. Returns what went out.

    Without `surveys`, it runs only those that `settled` waits for.
    """
    published = station.step(now_s)
    for _ in range(1000):
        before, holdings, job = status_of(station), station.progress.holdings, None
        turn = station.analysis_job(now_s)
        if findings := turn and turn():
            station.accept(findings)
        if fits and most_jobs:
            job = station.record_job("update", now_s)
            is_needed = not turn and not before.settled
            job = job or ((surveys or is_needed) and station.record_job("survey", now_s))
        if job:
            most_jobs -= 1
            job.recorder.accept(job, job.work.run(), now_s)
        published += station.step(now_s)
        is_at_rest = (before.failures and not findings.has_news) if turn else station.progress.holdings == holdings
        if not job and is_at_rest and status_of(station) == before:
            return published
    raise AssertionError("the analysis never came to rest")


def status_of(station):
    return off_the_topics(station.status(0))


def off_the_topics(message):
    """Take the wall clock from a message, so that it can be compared."""
    return message.model_copy(update={"published_utc": None})


def messages_in(publications, model):
    parsed = (parse(publication.topic, publication.payload) for publication in publications)
    return [message for message in parsed if isinstance(message, model)]


def flip_a_bit(path, table, where, position=-10):
    """In the first row that matches, as a failing disk would. `position` can be the text that it follows."""
    column = "payload" if table == "packets" else "message"
    with closing(sqlite3.connect(path)) as db, db:
        row_id, content = db.execute(f"SELECT rowid, CAST({column} AS BLOB) FROM {table} WHERE {where}").fetchone()
        content = bytearray(content)
        content[content.index(position) + len(position) if isinstance(position, bytes) else position] ^= 1
        cast = "BLOB" if table == "packets" else "TEXT"
        db.execute(f"UPDATE {table} SET {column} = CAST(? AS {cast}) WHERE rowid = ?", (bytes(content), row_id))
