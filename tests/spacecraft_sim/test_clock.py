import numpy as np
import pytest

from protocol.instrument import SAMPLE_RATE_HZ
from spacecraft_sim.clock import MissionClock


@pytest.mark.parametrize(("speed", "moves"), [(100, 100), (1000, 5)])
def test_a_fast_clock_moves_in_batches_and_loses_no_time(speed, moves):
    clock = MissionClock(speed)
    samples = [clock.due_sample(now_s) for now_s in np.linspace(0, 1.001, 101)]
    assert np.count_nonzero(np.diff(samples)) == moves
    assert samples[-1] / SAMPLE_RATE_HZ == pytest.approx(speed, rel=2e-3)
