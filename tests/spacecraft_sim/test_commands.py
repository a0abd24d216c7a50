"""Commands, on a spacecraft and a station that are joined in memory."""

import gc
import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ground_station.station import Station
from protocol.errors import GpbError
from protocol.messages import MAX_JSON_BYTES, CommandHistory, CommandResult
from protocol.packets import decode, encode
from protocol.streams import Stream
from protocol.topics import Received
from spacecraft_sim.clock import MissionClock, RunUntil
from spacecraft_sim.commands.registry import MAX_WAITING
from spacecraft_sim.physics.waveform import Waveform
from spacecraft_sim.scenario import scenario_from
from spacecraft_sim.simulator import Simulator, samples_in
from spacecraft_sim.spacecraft import Spacecraft
from tests.support.in_memory import ONE_GYRO, messages_in, status_of

KICK = {"name": "inject", "args": {"kind": "clock_step", "size": 1e-3}}
ORDERS = [
    KICK,
    {"name": "inject", "args": {"kind": "flux_move", "size": 1}},
    {"name": "snapshot_burst", "args": {"minutes": 3}},
    {"name": "set_window", "args": {"window": "none"}},
    {"name": "safe_mode", "args": {"hours": 0.02}},
    {"name": "saturate", "args": {"hours": 0.02}},
]


class Flight:
    """One start of a spacecraft, whose clock moves as a test's does."""

    def __init__(self, journal=None, station=None, retained=(), **options):
        self.clock = MissionClock(None, 0, samples_in(1e3), is_open_ended=True)  # so that it can take up any time
        self.craft, self.station = Spacecraft(Simulator(ONE_GYRO, 0), self.clock, journal=journal, **options), station
        self.craft.__enter__()
        self.published, self.now_s = [], 0.0
        for publication in retained:
            self.craft.hear(Received(publication.topic, publication.payload, True), 0)
        self.clock.obey(RunUntil(self.clock.sample))

    def until(self, time_s, steps=40):
        self.clock.obey(RunUntil(round(time_s * 2200)))
        for _ in range(steps):
            self.now_s += 0.1
            sent = self.craft.step(self.now_s) or []
            self.published += sent
            for publication in sent if self.station else []:
                if "truth" not in publication.topic and "command" not in publication.topic:
                    self.station.ingest.inbox.put(Received(publication.topic, publication.payload, False))
            for publication in self.station.step(self.now_s) if self.station else []:
                if "uplink" in publication.topic:
                    self.craft.hear(Received(publication.topic, publication.payload, False), self.now_s)
        return self

    def send(self, fields, retained=False):
        before = len(self.published)
        payload = fields if isinstance(fields, bytes) else json.dumps({"id": f"c{before}"} | fields).encode()
        self.craft.hear(Received("gpb/gpb1/command", payload, retained), self.now_s)
        self.until(self.clock.end_sample / 2200, steps=1)
        return messages_in(self.published[before:], CommandResult)

    @property
    def history(self):
        return [p for p in self.published if p.topic.endswith("command/history")][-1]

    @property
    def packets(self):
        return {(p.topic, decode(p.payload).index): p.payload for p in self.published if "downlink" in p.topic}


@pytest.fixture
def station(archive):
    return Station(archive, "gpb1")


@settings(max_examples=12)
@given(st.lists(st.tuples(st.floats(0, 60), st.sampled_from(ORDERS), st.none() | st.floats(0, 90)), max_size=5))
@pytest.mark.slow
def test_no_command_changes_a_packet_that_was_made_and_the_history_gives_the_same_data(plan):
    flight, time_s = Flight(), 0
    for wait_s, order, ahead_s in plan:
        flight.until(time_s := time_s + wait_s, steps=8)
        at = {} if ahead_s is None else {"at_s": time_s + 1e-3 + ahead_s}
        assert flight.send(order | at)[0].state == "accepted"
    flight.until(500, steps=12)
    history = CommandHistory.from_bytes(flight.history.payload)
    assert [record.state for record in history.commands] == ["executed"] * len(plan)
    saved = Simulator(scenario_from(history.scenario), history.seed).recording(1, 500 / 3600)
    again = [encode(replace(packet, run=history.run)) for packet in (*saved.frames, *saved.snapshots)]
    assert sorted(again) == sorted(flight.packets.values())


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"name": "launch"}, "no command 'launch'"),
        ({"name": "pause", "args": {"hours": 1}}, "no argument 'hours'"),
        ({"name": "safe_mode", "args": {"hours": -1}}, "greater than 0"),
        ({"name": "safe_mode", "args": {"hours": "1"}}, "valid number"),
        ({"name": "safe_mode", "args": {"hours": float("nan")}}, "finite"),
        ({"name": "set_faults", "args": {}}, "at least one of"),
        ({"name": "inject", "args": {"kind": "gain_step", "size": 5}}, "−0.9 to 1"),
        ({"name": "inject", "args": {"kind": "gain_step", "size": 0.1, "gyro": 3}}, "no gyroscope 3"),
        (KICK | {"at_s": 9}, "has passed"),
        (KICK | {"at": 99}, "at: no such setting"),
        (KICK | {"run": "f" * 16}, "it is for run ffff"),
        (KICK | {"craft": "other"}, "craft 'other'"),
        (KICK | {"version": 2}, "version"),
        ({"name": "x" * 2000}, "the limit is 1024"),
        (b"\xff not JSON", "not a valid Command"),
    ],
)
def test_a_bad_command_is_refused_with_the_cause_and_changes_nothing(fields, cause):
    flight = Flight().until(10, steps=2)
    (result,) = flight.send(fields)
    assert result.state == "refused"
    assert cause in result.reason
    assert flight.craft.source.simulator.scenario == ONE_GYRO


def test_a_repeat_and_a_retained_command_do_nothing():
    flight = Flight().until(10, steps=2)
    assert [result.state for result in flight.send(KICK | {"id": "a"})] == ["accepted", "executed"]
    assert flight.send(KICK | {"id": "a"}) == []
    assert "retained" in flight.send(KICK, retained=True)[0].reason
    assert len(flight.craft.source.simulator.scenario.event) == 1


LATER = {"id": "a", "name": "safe_mode", "args": {"hours": 1}, "at_s": 500}


@pytest.mark.parametrize(
    "change",
    [
        {"name": "outage"},
        {"args": {"hours": 2}},
        {"args": {"hours": True}},
        {"at_s": 501},
        {"at_s": None},
        {"run": "f" * 16},
        {"at": 9},
    ],
    ids=str,
)
def test_an_id_that_was_used_for_a_different_command_is_refused_each_time(change):
    flight = Flight().until(10, steps=2)
    (accepted,) = flight.send(LATER)
    history = flight.history
    for _ in range(2):
        (result,) = flight.send(LATER | change)
        assert (result.id, result.state, result.digest == accepted.digest) == ("a", "refused", False)
        assert "safe_mode hours=1.0 for 500 s" in result.reason
    assert flight.history == history


def test_a_repeat_may_be_spelled_another_way():
    flight = Flight().until(10, steps=2)
    flight.send(LATER)
    defaults = {"version": 1, "craft": None, "run": flight.craft.source.run}
    assert flight.send(defaults | LATER | {"args": {"hours": 1.0}, "at_s": 5e2}) == []


def test_a_corrected_command_is_not_given_the_refusal_of_the_first():
    flight = Flight().until(10, steps=2)
    assert "greater than 0" in flight.send(LATER | {"args": {"hours": -1}})[0].reason
    assert "give it a new one" in flight.send(LATER)[0].reason


def test_the_queue_and_the_history_are_bounded():
    flight = Flight().until(10, steps=2)
    for number in range(MAX_WAITING):
        flight.send({"name": "pause", "at_s": 1e6, "id": "\x01" * 60 + str(number)})
    assert "100 commands are waiting" in flight.send({"name": "pause", "at_s": 1e6})[0].reason
    assert flight.send({"name": "resume"})[-1].state == "executed"
    for _ in range(60):
        flight.send({"name": "\x01" * 50, "args": {"\x01" * 50 + str(k): "\x01" * 50 for k in range(9)}})
    assert len(flight.history.payload) <= MAX_JSON_BYTES
    assert CommandHistory.from_bytes(flight.history.payload).accepted_count == MAX_WAITING + 1


def commanded(journal, station, **options):
    flight = Flight(journal, station, **options).until(100)
    flight.send(KICK | {"id": "now"})
    flight.send(ORDERS[2] | {"id": "later", "at_s": 4000})
    return flight.until(300)


@pytest.mark.parametrize("told_by", ["the journal alone", "the broker alone", "the ground and the journal"])
def test_a_restart_carries_on_with_the_same_commands(tmp_path, archive, station, told_by):
    first = commanded(tmp_path / "journal", station, broker="a")
    second = {
        "the journal alone": lambda: Flight(tmp_path / "journal", station, broker="a"),
        "the broker alone": lambda: Flight(tmp_path / "another", station, retained=[first.history]),
        "the ground and the journal": lambda: Flight(tmp_path / "journal", station, broker="b"),
    }[told_by]()
    second.now_s = first.now_s
    second.until(4400, steps=80)
    assert second.send(KICK | {"id": "now"}) == second.send(ORDERS[2] | {"id": "later", "at_s": 4000}) == []
    assert [result.id for result in messages_in(second.published, CommandResult)] == ["later"]
    for other in (ORDERS[4] | {"id": "now"}, ORDERS[2] | {"id": "later"}):
        assert "used for a different command" in second.send(other)[0].reason
    stored = [
        row.payload for kind in ("frame", "snapshot") for row in archive.in_order(archive.runs()[0], Stream(1, kind))
    ]
    assert sorted(stored) == sorted(commanded(None, None).until(4400).packets.values())


def stopped(journal, station, end_s=36_000, broker=None):
    flight = commanded(journal, station, broker=broker)
    flight.clock.obey(RunUntil(end_s * 2200))
    flight.craft.__exit__()
    return flight


def test_a_journal_that_brokers_share_gives_each_only_its_own_commands(tmp_path):
    commanded(tmp_path / "journal", None, broker="a")
    assert Flight(tmp_path / "journal", broker="b").until(300).packets == Flight().until(300).packets


def test_with_the_shared_journal_a_fresh_start_after_a_clean_stop_has_no_commands(tmp_path):
    stopped(tmp_path / "journal", None, broker="a")
    assert Flight(tmp_path / "journal", broker="a").until(300).packets == Flight().until(300).packets


@pytest.mark.parametrize("end_s", [36_000, 300])
def test_a_restart_has_its_commands_before_the_broker_or_the_ground_can_tell_it(tmp_path, archive, station, end_s):
    """As after `docker compose down` and `up`, when the station is the last to start."""
    first = stopped(tmp_path / "journal", station, end_s)
    second = Flight(tmp_path / "journal").until(900)
    assert second.packets
    assert second.packets.items() <= first.until(900).packets.items()
    second.station = Station(archive, "gpb1", [1])
    assert second.until(1200).craft.delivered
    assert (status_of(second.station).alarms, status_of(second.station).corrupt) == ([], 0)


def test_forgotten_commands_stay_forgotten(tmp_path):
    stopped(tmp_path / "journal", None)
    Flight(tmp_path / "journal", forget_commands=True).until(10)
    assert Flight(tmp_path / "journal").until(300).packets == Flight().until(300).packets


def test_commands_leave_no_waveforms_for_the_garbage_collector():
    flight = Flight().until(10, steps=1)
    gc.disable()
    try:
        before = sum(type(one) is Waveform for one in gc.get_objects())
        assert all(flight.send(order)[0].state == "accepted" for order in ORDERS)
        assert sum(type(one) is Waveform for one in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.parametrize(("first_is_commanded", "second_is_commanded"), [(True, False), (True, True), (False, True)])
def test_two_histories_never_mix(tmp_path, station, first_is_commanded, second_is_commanded):
    first = commanded(None, station) if first_is_commanded else Flight(None, station).until(300)
    second = commanded(None, None) if second_is_commanded else Flight().until(300)
    second.station, second.now_s, received = station, first.now_s + 10, status_of(station).received
    with pytest.raises(GpbError, match="another history of commands"):
        second.until(900)
    assert (status_of(station).received, status_of(station).settled) == (received, False)


@pytest.mark.parametrize("change", [{"other_branch": True, "serial": 2**53}, {"serial": 2**53}], ids=str)
def test_one_stray_acknowledgement_neither_ends_the_run_nor_shuts_the_station_out(station, change):
    flight = Flight(None, station).until(300)
    station.ingest.inbox.put(Received(*flight.craft.status()[:2], False))
    (answer,) = [sent for sent in station.step(flight.now_s) if "uplink" in sent.topic]
    flight.craft.hear(Received(answer.topic, json.dumps(json.loads(answer.payload) | change).encode(), False), 4)
    assert flight.until(900, steps=20).craft.delivered


@pytest.mark.parametrize("changes", [[{"branch": "ab" * 8}], [{"online": False}, {"run": "cd" * 8}]], ids=str)
def test_a_damaged_status_leaves_no_mark_in_the_archive(archive, station, changes):
    flight = Flight(None, station).until(300)
    topic, payload = flight.craft.status()[:2]
    for change in changes:
        station.ingest.inbox.put(Received(topic, json.dumps(json.loads(payload) | change).encode(), False))
    flight.until(600)
    (key,) = archive.runs()
    assert archive.branching(key) is None


def test_a_command_that_cannot_be_kept_is_refused(tmp_path):
    (tmp_path / "file").write_text("")
    flight = Flight(tmp_path / "file" / "journal").until(10)
    assert "journal" in flight.send(KICK)[0].reason
    assert flight.craft.source.simulator.scenario == ONE_GYRO
