"""Starting months or years into a run."""

import pytest

from protocol.errors import GpbError
from protocol.instrument import DAY_S
from protocol.messages import SpacecraftStatus
from protocol.packets import encode
from spacecraft_sim.clock import MissionClock
from spacecraft_sim.physics import equations
from spacecraft_sim.scenario import load_scenario, scenario_from
from spacecraft_sim.simulator import Simulator, samples_in
from spacecraft_sim.spacecraft import Spacecraft
from tests.support.in_memory import messages_in

EVENTFUL = load_scenario("eventful").settings()
ONE_EVENTFUL = EVENTFUL | {"gyro": EVENTFUL["gyro"][3:]}


def frame_at(simulator, hours):
    return encode(simulator.frame(4, simulator.count("frame", samples_in(hours))))


def test_a_late_start_is_online_while_it_catches_up_and_integrates_no_old_laps(monkeypatch):
    solved, solve = [], equations.solve_ivp
    monkeypatch.setattr(equations, "solve_ivp", lambda *args, **options: solved.append(1) or solve(*args, **options))
    craft = Spacecraft(Simulator(scenario_from(ONE_EVENTFUL), 0), MissionClock(None, samples_in(24_000)))
    for now_s in range(19):
        sent = craft.step(now_s)
        assert [(s.online, s.mission_time_s) for s in messages_in(sent, SpacecraftStatus)] == [(True, 1000 * DAY_S)]
        assert not any("/downlink/" in one.topic for one in sent)
    assert any("/downlink/" in one.topic for now_s in range(19, 40) for one in craft.step(now_s))
    assert len(solved) < 50  # there have been 800 clock steps


@pytest.mark.parametrize("gyro", [{"damping_days": 90}, {"damping_days": 20, "q2": 0.7, "gamma_min_deg": 31}], ids=str)
def test_the_quick_spin_frequency_is_the_integrated_one(gyro):
    rotor = Simulator(scenario_from({"gyro": [{"number": 2} | gyro]}), 0).readout(2).waveform.rotor
    for days in (0.1, 0.15, 0.4, 7.7, 400.3, 3.1):
        integrated_hz = rotor.rigid_equivalent(days * DAY_S).frequency_hz
        assert rotor.frequency_hz(days * DAY_S) == pytest.approx(integrated_hz, abs=1e-14, rel=0)


def test_a_simulator_that_is_amended_far_back_makes_the_packets_of_a_new_one():
    event = [*EVENTFUL["event"], {"at_hours": 1500, "kind": "flux_move", "size": 1}]
    schedule = EVENTFUL["schedule"] | {"gaps": [{"start_hours": 1600, "hours": 1}]}
    scenario = scenario_from(ONE_EVENTFUL | {"event": event, "schedule": schedule})
    amended, new = Simulator(scenario_from(ONE_EVENTFUL), 0), Simulator(scenario, 0)
    before, new.run = frame_at(amended, 3000), amended.run
    amended.amend(scenario)
    in_order = [frame_at(new, hours) for hours in (1000, 1700, 3000)]
    assert [frame_at(amended, hours) for hours in (3000, 1700, 1000)] == in_order[::-1]
    assert before != in_order[-1]


def test_a_simulator_takes_a_scenarios_name_and_says_what_is_wrong_with_its_arguments():
    assert Simulator("flight", 0).run == load_scenario("flight").run_id(0)
    for scenario, seed, cause in [("fligt", 0, "built in are"), ({}, 0, "scenario must be"), ("flight", -1, "seed")]:
        with pytest.raises(GpbError, match=cause):
            Simulator(scenario, seed)


def test_a_late_recording_begins_with_the_ephemeris_that_holds_then():
    recording = Simulator(load_scenario("flight"), 0).recording(1, 7, start_hours=603)
    assert [ephemeris.time_s / 3600 for ephemeris in recording.ephemerides] == [600, 606]
