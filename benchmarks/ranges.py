"""Scenarios from anywhere in the settings' ranges."""

import math
from typing import Any, NamedTuple

import numpy as np

from protocol.instrument import CALIBRATION_HZ, LINE_SPACING_HZ, SAMPLE_RATE_HZ
from spacecraft_sim.scenario import Scenario, scenario_from

_DEFAULT_CHANCE = 0.5
_END_CHANCE = 0.1  # of a setting that is drawn
_ALIAS_CHANCE = 0.4  # of a spin that is drawn
_SPIN_HZ = (30.0, 200.0)
_MOST_K2 = 0.899  # the scenario refuses more than 0.9


class _Range(NamedTuple):
    least: float
    most: float
    logarithmic: bool = True
    end: float | None = None  # the range's own lower end, where a logarithm cannot reach it


_GYRO = {
    "decay_rate_hz_per_s": _Range(-1e-8, 1e-8, logarithmic=False),
    "polhode_frequency_hz": _Range(1e-6, 2e-3),
    "q2": _Range(0, 0.9, logarithmic=False),
    "gamma_min_deg": _Range(1e-6, 60, logarithmic=False),  # all angles under a degree are alike
    "damping_days": _Range(1, 1000),
    "fluxon_pairs": _Range(1, 1000),
    "radius_ratio": _Range(0.5, 0.99, logarithmic=False),
    "signal_v": _Range(1e-6, 100),
    "torque_noise_hz": _Range(1e-10, 1e-5),
}
_READOUT = {
    "noise_v": _Range(1e-6, 1, end=0),
    "lines_v": _Range(1e-6, 0.1, end=0),
    "calibration_v": _Range(1e-4, 1, end=0),
    "offset_v": _Range(-10, 10, logarithmic=False),
    "jitter_s": _Range(1e-10, 1e-5, end=0),
    "distortion_per_v": _Range(1e-7, 1e-3, end=0),
    "roll_period_s": _Range(10, 1e4),
    "clock_wander_s": _Range(1e-10, 1e-6),
    "gain_drift": _Range(1e-5, 0.2),
    "clock_walk_s": _Range(1e-9, 1e-5),
    "clock_orbit_s": _Range(1e-9, 1e-5),
    "gain_orbit": _Range(1e-5, 0.1),
    "pink_corner_hz": _Range(0.1, 1e4),
    "spikes_per_hour": _Range(0.1, 1e5),
    "flux_jumps_per_hour": _Range(0.1, 1e4),
}


def draw_scenario(seed: int) -> Scenario:
    """Gyroscope 1, with each setting at its default half the time and otherwise anywhere in its range."""
    random = np.random.default_rng([seed, 1959])
    gyro, readout = _draw_settings(random, _GYRO), _draw_settings(random, _READOUT)
    if random.random() > _DEFAULT_CHANCE:
        readout["window"] = "none"
    if random.random() > _DEFAULT_CHANCE:
        gyro["frequency_hz"] = _draw_spin_hz(random, 1 / readout.get("roll_period_s", math.inf))
    if "fluxon_pairs" in gyro:
        gyro["fluxon_pairs"] = round(gyro["fluxon_pairs"])
    usual = Scenario().gyro[0]
    tangent = math.tan(math.radians(gyro.get("gamma_min_deg", usual.gamma_min_deg)))
    if gyro.get("q2", usual.q2) > (most_q2 := _MOST_K2 / (_MOST_K2 + tangent**2)):
        gyro["q2"] = most_q2
    return scenario_from({"gyro": [{"number": 1} | gyro], "readout": readout})


def _draw_settings(random: np.random.Generator, ranges: dict[str, _Range]) -> dict[str, Any]:
    return {name: _draw(random, span) for name, span in ranges.items() if random.random() > _DEFAULT_CHANCE}


def _draw(random: np.random.Generator, span: _Range) -> float:
    if random.random() < _END_CHANCE:
        return float(random.choice([span.least if span.end is None else span.end, span.most]))
    if span.logarithmic:
        return math.exp(random.uniform(math.log(span.least), math.log(span.most)))
    return random.uniform(span.least, span.most)


def _draw_spin_hz(random: np.random.Generator, roll_hz: float) -> float:
    """Now and then the loop sees a spin at which two tones coincide, or miss each other by up to a bin."""
    if random.random() > _ALIAS_CHANCE:
        return _draw(random, _Range(*_SPIN_HZ, logarithmic=False))
    n = int(random.choice([1, 3, 5]))
    coincidences_hz = [
        SAMPLE_RATE_HZ / np.arange(11, 74),  # harmonics alias onto each other
        LINE_SPACING_HZ * np.arange(1, 101) / n,
        np.concatenate([CALIBRATION_HZ / np.arange(1, 4), (SAMPLE_RATE_HZ - CALIBRATION_HZ) / np.array([11, 13])]),
    ][random.integers(3)]
    spin_hz = random.choice(coincidences_hz[(coincidences_hz >= _SPIN_HZ[0]) & (coincidences_hz <= _SPIN_HZ[1])])
    miss_hz = random.choice([-1, 1]) * _draw(random, _Range(1e-6, 0.5, end=0))
    return float(np.clip(spin_hz + roll_hz + miss_hz, *_SPIN_HZ))
