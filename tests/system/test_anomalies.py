"""A step, as a subscriber to a real broker meets it."""

import pytest

from gpb.messages import Anomaly
from spacecraft_sim.simulator import Simulator
from tests.support.rig import finish
from tests.support.stepped import EVENT, HOURS, STEP_S, STEPPED, assert_is_the_step

pytestmark = pytest.mark.slow


def test_an_event_is_one_anomaly_and_the_spin_keeps_up_with_the_stretches(embedded_rig):
    rig, simulator, tap = embedded_rig, Simulator(STEPPED, 0), embedded_rig.tap()
    rig.ground()
    tap.until("status/ground")  # packets that it missed would come late, and those get no spin
    finish(rig.spacecraft(rig.scenario(EVENT), HOURS, speed=1500))
    stretch_count = sum(simulator.count(kind, 3600 * HOURS * 2200) for kind in ("frame", "snapshot"))
    tap.until("status/ground", lambda status: status["settled"] and status["received"] == stretch_count)

    # It is sent again whenever a fit knows it much better.
    anomalies = [Anomaly.model_validate(message) for message in tap.all("gyro1/anomaly")]
    assert {(anomaly.id, anomaly.kind) for anomaly in anomalies} == {(anomalies[0].id, "frequency_step")}
    assert len({anomaly.to_bytes() for anomaly in anomalies}) == len(anomalies)
    assert_is_the_step(anomalies[-1])

    stretches_s = {
        e["time_s"] for stage in ("interpolation", "snapshot_fit") for e in tap.all(f"gyro1/estimate/{stage}")
    }
    spins = tap.all("gyro1/spin")
    assert {spin["time_s"] for spin in spins} == stretches_s
    for spin in (spin for spin in spins if spin["quality"] == "ok" and not STEP_S < spin["time_s"] < STEP_S + 3600):
        error_hz = spin["frequency_hz"] - simulator.true_frequency_hz(1, "coherent", spin["time_s"])
        assert abs(error_hz) < 5 * spin["frequency_sigma_hz"], spin
    late = rig.tap("gpb/gpb1/gyro1/spin").until("gyro1/spin")
    assert (late["time_s"], late["quality"]) == (max(stretches_s), "ok")
