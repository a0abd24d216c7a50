import numpy as np
import pytest
from scipy import signal

from ground_station.estimators.assumptions import low_pass_loss


def test_the_filter_is_a_second_order_butterworth():
    frequency_hz = np.array([10.0, 400, 780, 5000])
    _, response = signal.freqs(*signal.butter(2, 780, analog=True), frequency_hz)
    assert low_pass_loss(frequency_hz) == pytest.approx(1 / np.abs(response))
