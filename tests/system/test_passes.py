"""Contact passes, with both ends joined in memory."""

from collections import Counter

import pytest

from gpb.display.words import contact_line, playback_fraction
from ground_station.archive.database import Archive
from ground_station.ingest import playback
from ground_station.station import Station
from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ, STRETCH_SAMPLES
from protocol.messages import Command, CommandResult, Estimate, Event, FrameMessage, SnapshotMessage, SpacecraftStatus
from protocol.messages.command_args import SetSpeed
from protocol.packets import decode
from protocol.topics import Received
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.scenario import load_scenario, scenario_from
from spacecraft_sim.simulator import Simulator, samples_in
from spacecraft_sim.spacecraft import Spacecraft
from tests.support.checks import archived_record, assert_same_record, offline_record
from tests.support.in_memory import downlink, messages_in, status_of, work_off
from tests.support.stepped import HOURS, STEPPED

EVERY_S, PASS_S = 3 * 3600, 1800  # the second pass begins with the guide star in view, and ends with it hidden
PASSES = {"every_hours": EVERY_S / 3600, "minutes": PASS_S / 60}
SNAPSHOT_BITS = 66_000
ROUGH = {"loss": 0.2, "duplication": 0.1, "reordering": 0.2, "corruption": 0.05}


def spacecraft_for(hours, contact=(), speed=None, **settings):
    scenario = scenario_from({"gyro": [{"number": 1}], "contact": PASSES | dict(contact)} | settings)
    return Spacecraft(Simulator(scenario, 0), MissionClock(speed, 0, samples_in(hours)))


class Flight:
    def __init__(self, archive, spacecraft):
        self.spacecraft, self.station, self.now_s = spacecraft, Station(archive, "gpb1", [1]), 0.0
        self.down, self.said, self.statuses = [], [], []

    def until(self, hours=None):
        """Fly to this hour, or until the whole run is delivered."""
        transmitter, idle = self.spacecraft, 0
        for _ in range(20_000):
            self.now_s += 0.1
            self.down += (sent := self.spacecraft.step(self.now_s) or [])
            downlink([one for one in sent if "/command" not in one.topic], self.station)
            self.said += (answers := self.station.step(self.now_s))
            for answer in (one for one in answers if "uplink" in one.topic):
                self.spacecraft.hear(Received(answer.topic, answer.payload, False), self.now_s)
            if job := self.station.analysis_job(self.now_s):
                self.station.accept(job())
            self.statuses.append(status_of(self.station))
            idle += transmitter.delivered
            if idle > 3 or (hours and transmitter.clock.sample >= samples_in(hours)):
                self.said += work_off(self.station, self.now_s, fits=False)
                return self
        raise AssertionError("the run was never delivered")

    def packets(self):
        """Each with the status that went before it."""
        status = None
        for one in self.down:
            if one.topic.endswith("status/spacecraft"):
                status = SpacecraftStatus.from_bytes(one.payload)
            elif "/downlink/" in one.topic or "/ephemeris/" in one.topic:
                yield status, one

    def alarms(self):
        return [(event.state, event.cause, event.time_s) for event in messages_in(self.said, Event)]

    def command(self, name, at_s=None, **args):
        order, count = Command(id=str(len(self.down)), name=name, args=args, at_s=at_s), len(self.down)
        self.spacecraft.hear(Received("gpb/gpb1/command", order.to_bytes(), False), self.now_s)
        self.down += self.spacecraft.step(self.now_s)
        return messages_in(self.down[count:], CommandResult)


def is_live(start_sample):
    return (start_sample + STRETCH_SAMPLES) / SAMPLE_RATE_HZ % EVERY_S < PASS_S


@pytest.mark.parametrize("speed", [None, 2000])
def test_a_planned_gap_is_quiet_and_its_packets_come_marked(archive, speed):
    flight = Flight(archive, spacecraft_for(6, speed=speed, ephemeris={"renewal_hours": 1})).until(5.9)
    between = flight.statuses[-1]
    assert (between.missing, between.in_contact, between.settled, between.lag_s) == (0, False, False, 0)
    assert between.recorded > 200
    flight.until()
    assert all(status.in_contact for status, _ in flight.packets())
    assert (flight.alarms(), any(status.alarms for status in flight.statuses)) == ([], False)
    assert (flight.statuses[-1].recorded, flight.statuses[-1].recovered) == (0, 0)
    stretches = messages_in(flight.said, FrameMessage | SnapshotMessage)
    assert {one.playback for one in stretches} == {True, False}
    assert all(one.playback != is_live(one.start_sample) for one in stretches)
    marked = {one.time_s: one.playback for one in stretches}
    for estimate in messages_in(flight.said, Estimate):
        times_s = [estimate.time_s + offset for offset in ((-5, 5) if estimate.stage == "phase_difference" else (0,))]
        assert estimate.playback == any(marked[min(marked, key=lambda t, s=s: abs(t - s))] for s in times_s)


@pytest.mark.slow
def test_live_packets_go_first_and_the_recording_follows_in_order_within_the_rate(archive):
    rate = 2000
    flight = Flight(archive, spacecraft_for(7, {"rate_bits_per_s": rate}, speed=300)).until()
    bits, played_back, delays_s = Counter(), [], []

    def unused_bits(number):
        return min(number * rate * PASS_S - sum(bits[earlier] for earlier in range(int(number))), SNAPSHOT_BITS)

    for status, one in flight.packets():
        if "/downlink/" in one.topic and status.mission_time_s < 7 * 3600:
            number, into_s = divmod(status.mission_time_s, EVERY_S)
            bits[number] += 8 * len(one.payload)
            # A status can be a few steps old, and the pass before can have sent part of the first packet.
            assert bits[number] <= rate * min(into_s + 150, PASS_S) + unused_bits(number)
            if is_live(start := decode(one.payload).start_sample):
                delays_s.append(status.mission_time_s - start / SAMPLE_RATE_HZ)
            else:
                played_back.append(start)
    assert played_back == sorted(played_back)
    assert (max(delays_s) < 120, bits[1] > 0.95 * rate * PASS_S) == (True, True)
    statuses = messages_in(flight.down, SpacecraftStatus)
    halfway = next(s for s in statuses if s.in_contact and s.mission_time_s > EVERY_S + PASS_S / 2)
    assert 0 < playback_fraction(halfway) < 1
    assert contact_line(halfway).startswith(f"in contact · played back {halfway.recorder.played_back} of ")
    assert next(s for s in statuses if s.mission_time_s > EVERY_S + PASS_S).recorder.oldest_s < EVERY_S
    assert (flight.alarms(), flight.statuses[-1].missing, flight.statuses[-1].recorded) == ([], 0, 0)


def test_a_pass_too_small_for_a_snapshot_carries_it_over_to_the_next(archive):
    contact, pass_bits = {"every_hours": 0.25, "minutes": 0.5, "rate_bits_per_s": 1000}, 30_000
    flight = Flight(archive, spacecraft_for(9, contact, schedule={"frames": False})).until(3.1)
    payloads = [one.payload for _, one in flight.packets() if "/downlink/" in one.topic]
    assert [decode(payload).index for payload in payloads] == list(range(len(payloads)))
    # The first of the 13 passes has nothing to play back.
    assert len(payloads) == 12 * pass_bits // (8 * len(payloads[0])) == 5


def test_the_ground_remembers_only_the_latest_packets_that_were_held_over(archive, monkeypatch):
    monkeypatch.setattr(playback, "_MOST_HELD_OVER", 50)
    outage = {"outages": [{"start_hours": 0, "hours": 0.3}]}
    flight = Flight(archive, spacecraft_for(0.6, {"minutes": 15}, faults=outage)).until()
    marks = [frame.playback for frame in messages_in(flight.said, FrameMessage) if frame.time_s < 900]
    assert 0 < sum(marks) <= 50 < len(marks)


@pytest.mark.parametrize("lost_pass", [1, 2], ids=["with live packets", "with the guide star in view"])
@pytest.mark.slow
def test_a_pass_that_brings_nothing_raises_the_alarm_until_the_next(archive, lost_pass):
    contact, start_h = {"minutes": 30 if lost_pass == 1 else 12}, 3 * lost_pass
    outage = {"outages": [{"start_hours": start_h - 0.5, "hours": 1.5}]}
    flight = Flight(archive, spacecraft_for(start_h + 4, contact, faults=outage)).until(start_h + 2)
    assert [alarm.cause for alarm in flight.statuses[-1].alarms] == ["link"]
    flight.station = Station(archive, "gpb1", [1])
    assert [alarm.cause for alarm in flight.until(start_h + 2.9).statuses[-1].alarms] == ["link"]
    (raised, _, raised_s), (cleared, _, cleared_s) = flight.until().alarms()
    assert (raised, cleared) == ("raised", "cleared")
    assert 0 < raised_s - 3600 * start_h <= PASS_S + 300
    assert 0 <= cleared_s - 3600 * start_h - EVERY_S <= 300
    in_the_lost_pass = [f for f in messages_in(flight.said, FrameMessage) if 0 < f.time_s - 3600 * start_h < PASS_S]
    assert all(frame.playback for frame in in_the_lost_pass)
    assert in_the_lost_pass or lost_pass == 2


def test_all_that_was_missing_in_an_outage_ends_as_recovered(archive):
    scenario = scenario_from({"gyro": [{"number": 1}], "faults": {"outages": [{"start_hours": 0.1, "hours": 1}]}})
    flight = Flight(archive, Spacecraft(Simulator(scenario, 0), MissionClock(None, 0, samples_in(1.3)))).until()
    assert flight.statuses[-1].recovered == max(status.missing for status in flight.statuses) > 200


def test_a_pass_with_a_short_outage_carries_the_same_at_any_speed(tmp_path):
    outage, counts = {"outages": [{"start_hours": 3.2, "hours": 0.03}]}, []
    for speed in (None, 200):
        with Archive(tmp_path / f"{speed}.sqlite", writable=True) as archive:
            spacecraft = spacecraft_for(9, {"rate_bits_per_s": 300}, faults=outage, schedule={"snapshots": False})
            flight = Flight(archive, spacecraft).until(2.9)
            spacecraft.clock.obey(SetSpeed(speed=speed or "max"))
            counts.append(flight.until(3.6).statuses[-1].received)
    assert counts[0] == pytest.approx(counts[1], abs=1)


@pytest.mark.slow
def test_a_long_safe_mode_is_reported_once_a_pass_has_shown_it(archive):
    flight = Flight(archive, spacecraft_for(9.4, schedule={"gaps": [{"start_hours": 2.5, "hours": 5}]})).until()
    (raised, cause, raised_s), (cleared, _, _) = flight.alarms()
    assert (raised, cause, cleared) == ("raised", "no_data", "cleared")
    assert 2 * EVERY_S - 300 <= raised_s <= 2 * EVERY_S + 300


@pytest.mark.slow
def test_faults_and_restarts_on_a_slow_link_leave_the_record_of_constant_contact(tmp_path):
    def start():
        return spacecraft_for(HOURS, {"rate_bits_per_s": 3000}, faults=ROUGH, event=STEPPED.settings()["event"])

    with Archive(tmp_path / "a.sqlite", writable=True) as archive:
        flight = Flight(archive, start()).until(3.2)
        flight.station = Station(archive, "gpb1", [1])
        work_off(flight.until(5).station, flight.now_s)
        flight.spacecraft, flight.now_s = start(), flight.now_s + 6
        work_off(flight.until().station, flight.now_s, surveys=True)
        assert status_of(flight.station).settled
        assert_same_record(archived_record(archive), offline_record(flight.spacecraft.source.simulator.recording(1, 7)))
    constant, with_passes = Simulator(STEPPED, 0).frame(1, 500), flight.spacecraft.source.simulator.frame(1, 500)
    assert constant.values.tolist() == with_passes.values.tolist()


@pytest.mark.slow
def test_the_spacecrafts_commands_wait_for_a_pass_and_the_emulators_do_not(archive):
    flight = Flight(archive, spacecraft_for(5)).until(1)
    (waiting,) = flight.command("set_window", window="none")
    (tagged,) = flight.command("safe_mode", at_s=7200, hours=0.01)
    (later,) = flight.command("snapshot_burst", at_s=4 * 3600, minutes=1)
    assert [(r.state, r.at_s) for r in (waiting, tagged, later)] == [("accepted", s) for s in (10800, 10800, 14400)]
    assert [result.state for result in flight.command("inject", kind="gain_step", size=0.01)][-1] == "executed"
    flight.until(3.1)
    assert [result.state for result in flight.command("set_window", window="none")] == ["accepted", "executed"]
    (too_late,) = flight.until(4.2).command("safe_mode", hours=1)
    assert "before a pass could take this" in too_late.reason
    frames = messages_in(flight.until().said, FrameMessage)
    assert all(frame.window == ("none" if frame.time_s > EVERY_S else "hann") for frame in frames)


def test_the_built_in_scenario_is_flight_with_passes_and_overlapping_passes_are_refused():
    assert load_scenario("passes").settings() == load_scenario("flight").settings() | {
        "contact": {"every_hours": 6, "minutes": 12}
    }
    with pytest.raises(GpbError, match=r"contact: .*must end before the next"):
        scenario_from({"contact": {"every_hours": 1, "minutes": 60}})
