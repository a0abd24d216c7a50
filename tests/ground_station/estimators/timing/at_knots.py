"""A day's phase measured at its knots, with errors that are independent but for an unknown constant."""

import numpy as np

from ground_station.estimators.timing.evidence import Evidence, Normal
from ground_station.estimators.timing.model import Terms, TimingModel
from ground_station.estimators.timing.walks import FOR_PHASE, SPACING_S
from protocol.instrument import DAY_S

KNOTS_S = np.arange(-DAY_S, 1, SPACING_S)
NOISE = 2e-6  # cycles
TERMS = Terms(2, DAY_S, orbit_sizes=(1e-4,), cubic_size=1e-5)
RATE, SLOPE = 3e-8, -2e-13


def measured(seed, steps=(), clock=0.0, torque=0.0):
    """The walks have this rms after a day, in cycles and in Hz. They start from the end, so `RATE` is the last rate."""
    random = np.random.default_rng(seed)

    def walk(rms):
        return np.r_[0, np.cumsum(random.normal(0, rms * np.sqrt(1 / DAY_S), round(DAY_S)))]

    back = walk(clock) - np.r_[0, np.cumsum(walk(torque)[1:])]
    values = 0.3 + RATE * KNOTS_S + SLOPE * KNOTS_S**2 / 2 + back[(-KNOTS_S).astype(int)]
    for order, time_s, size in steps:
        since_s = KNOTS_S - time_s
        values -= (since_s < 0) * size * [1, since_s, since_s**2 / 2][order]
    return values + random.normal(0, NOISE, len(KNOTS_S))


def evidence_of(values, timing_model=None, mixtures=FOR_PHASE, kept=slice(None)):
    timing_model, knots_s = timing_model or TimingModel.steady(TERMS), KNOTS_S[kept]
    information = (np.eye(len(knots_s)) - 1 / len(knots_s)) / NOISE**2
    left = values[kept] - timing_model.at(knots_s)
    return Evidence(Normal(information, information @ (left - left.mean())), knots_s, timing_model, mixtures)
