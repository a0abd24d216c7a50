import math

import numpy as np
import pytest

from protocol.errors import GpbError
from protocol.instrument import DAY_S
from spacecraft_sim.physics.history import Timeline
from spacecraft_sim.scenario import load_scenario, scenario_from
from spacecraft_sim.simulator import Simulator


def eventful(gyro, seed=0, days=60):
    return Timeline(load_scenario("eventful"), seed, gyro).until(days * DAY_S)


def test_listed_events_come_in_order_to_their_own_gyroscopes():
    listed = [
        {"at_hours": 2, "kind": "gain_step", "size": 0.1, "gyro": 2},
        {"at_hours": 1, "kind": "clock_step", "size": 1},
    ]
    simulator = Simulator(scenario_from({"event": listed}), 0)
    assert simulator.events(2, 7200) == [(3600, "clock_step", 1), (7200, "gain_step", 0.1)]
    assert simulator.events(2, 7199) == simulator.events(1, math.inf) == [(3600, "clock_step", 1)]


@pytest.mark.parametrize("seed", range(5))
def test_eventful_keeps_having_events_and_they_do_not_add_up(seed):
    events = eventful(1, seed, days=365)
    gaps_hours = np.diff([event.time_s for event in events] + [365 * DAY_S]) / 3600
    assert 5 <= gaps_hours[:-1].min() < gaps_hours.max() <= 7
    assert len({event.kind for event in events[-9:]}) == 5
    assert np.abs(np.cumprod([1 + e.size for e in events if e.kind == "gain_step"]) - 1).max() < 0.0102
    assert np.abs(np.cumsum([e.size for e in events if e.kind == "decay_step"])).max() <= 1.3e-11


def test_of_the_random_events_gyroscopes_share_just_the_clock_steps():
    one, two = ({event for event in eventful(gyro) if event.time_s > DAY_S} for gyro in (1, 2))
    assert one & two == {event for event in one | two if event.kind == "clock_step"} != set()


def test_endless_events_cannot_all_be_listed():
    with pytest.raises(GpbError, match="never end"):
        Simulator(load_scenario("eventful"), 0).events(1, math.inf)


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"size": 0.02}, r"event\[1\]: the size of a frequency_step must be within ±0.01 Hz \(got 0.02\)"),
        ({"kind": "flux_move", "size": -0.1}, "0 to π"),
        ({"kind": "glitch"}, r"event\[1\].kind: .*frequency_step"),
        ({"at_hours": -1}, r"event\[1\].at_hours"),
        ({"gyro": 3}, r"event\[1\].gyro: the scenario has no gyroscope 3; it has 1"),
    ],
)
def test_a_bad_event_is_explained(event, cause):
    listed = {"at_hours": 1, "kind": "frequency_step", "size": 1e-6} | event
    with pytest.raises(GpbError, match=cause):
        scenario_from({"gyro": [{"number": 1}], "event": [listed]})
