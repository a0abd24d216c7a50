"""A station that cannot store is still heard, and claims only what it knows."""

from contextlib import contextmanager

import pytest

from ground_station.ingest.inbox import MAX_WAITING
from ground_station.ingest.store import MAX_UNSAVED
from ground_station.station import Station
from protocol.errors import GpbError
from protocol.messages import Acknowledgement, SpacecraftStatus
from protocol.streams import from_ranges
from protocol.topics import Received
from spacecraft_sim.downlink.delivery import WINDOW
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.service import report_outcome
from tests.support.in_memory import (
    FRAMES,
    deliver,
    downlink,
    exchange,
    messages_in,
    status_of,
    transmitter_for,
)


@contextmanager
def full_disk(archive):
    """SQLite then gives the error that it gives for ENOSPC."""
    with archive.transaction() as db:
        db.execute("PRAGMA max_page_count = 1")
    yield
    with archive.transaction() as db:
        db.execute("PRAGMA max_page_count = 1000000")


@pytest.mark.parametrize("speed", [None, 2000])
def test_the_spacecraft_waits_for_a_full_disk_and_does_not_flood_it(archive, speed):
    station, transmitter, published = Station(archive, "gpb1"), transmitter_for(6, speed=speed), []
    now_s = exchange(station, [transmitter], 0, 0.3)
    stored = status_of(station).received
    with full_disk(archive):
        now_s = exchange(station, [transmitter], now_s, 40, published)
        sender, status = SpacecraftStatus.from_bytes(transmitter.status().payload), status_of(station)
        assert (sender.ground_stations, sender.resent, sender.finished) == (1, 0, False)
        assert WINDOW <= sender.unacknowledged < 2 * WINDOW
        made = sum(len(indices) for stream, indices in from_ranges(sender.made).items() if stream.is_packet)
        assert (status.received + status.missing, status.settled) == (made, False)
        for stream, indices in from_ranges(messages_in(published, Acknowledgement)[-1].stored).items():
            assert indices == archive.indices(archive.runs()[0], stream)
        with pytest.raises(GpbError, match=rf"could not write its archive, .* {status.missing} packets"):
            report_outcome(transmitter)
    deliver(transmitter, station, now_s)
    assert status_of(station).received > stored + WINDOW
    assert (status_of(station).missing, status_of(station).duplicated) == (0, 0)


@pytest.mark.slow
def test_a_station_that_cannot_store_learns_all_that_was_made_and_keeps_only_so_much(archive):
    station = Station(archive, "gpb1")
    transmitter = transmitter_for(8, scenario=scenario_from({"schedule": {"snapshots": False}}))
    with full_disk(archive):
        while not transmitter.clock.finished:  # it hears no acknowledgement
            downlink(transmitter.step(0), station)
            station.step(0)
        downlink([transmitter.status(online=False)], station)
        station.step(0)
    exchange(station, [], 0, 2)
    made = sum(len(indices) for stream, indices in transmitter.delivery.offered.items() if stream.is_packet)
    status = status_of(station)
    assert status.received + status.missing == made
    assert (status.missing > 0, status.received > MAX_UNSAVED - 50, status.settled) == (True, True, False)


@pytest.mark.parametrize("topic", [FRAMES, "gpb/gpb1/status/spacecraft"])
def test_a_full_inbox_keeps_the_last_status(archive, topic):
    station, transmitter = Station(archive, "gpb1"), transmitter_for(0.1)
    downlink(transmitter.greeting(), station)
    station.step(0)
    while not transmitter.clock.finished:
        transmitter.step(0)
    for _ in range(MAX_WAITING + 1):
        station.ingest.inbox.put(Received(topic, b"?", False))
    downlink([transmitter.status(online=False)], station)
    while station.ingest.inbox:
        station.step(0)
    assert (status_of(station).missing, status_of(station).corrupt < MAX_WAITING) == (36 + 9, True)
