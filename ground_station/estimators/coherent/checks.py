"""What must hold before a fit is believed. Each `require` raises `Undecided` with the reason."""

from dataclasses import replace

import numpy as np

from ground_station.estimators import acquisition
from ground_station.estimators.acquisition import Lock, Misfit, Undecided
from ground_station.estimators.coherent.data import LOW, Data
from ground_station.estimators.coherent.rounds import Solved
from ground_station.estimators.coherent.tracking import measure
from ground_station.estimators.coherent.weights import mean_chi2, white_chi2
from ground_station.estimators.series import Series

_MAX_CHI2, _MAX_CHI2_WITH_PARTNERS = 4.0, 1.5  # over the scatter between neighbours
# Scatter beyond the stated noise is believed up to either of these: in variance, or as a part of the signal.
_MAX_EXCESS_NOISE = 25.0
_MAX_RELATIVE_NOISE = 0.01
_MAX_WILD_PART = 0.05
_CLEAR_POLHODE_CHI2 = 30.0  # for each sideband; noise gives 1


def require_only_noise(solved: Solved) -> None:
    """In what the low harmonics leave after each stretch's own phase and gain."""
    kept = solved.weights.kept
    if 1 - kept.mean() > _MAX_WILD_PART:
        raise Misfit
    signal_v2 = mean_chi2(solved.templates[0].model_v)
    for harmonic, leftover_v in zip(solved.data.harmonics, solved.offsets.leftover_v.T, strict=False):
        leftover = (leftover_v * solved.templates[0].gain / np.sqrt(harmonic.variance_v2))[kept]
        allowed = max(_MAX_EXCESS_NOISE, _MAX_RELATIVE_NOISE**2 * signal_v2 / float(np.median(harmonic.variance_v2)))
        if mean_chi2(leftover) > _MAX_CHI2 * min(max(white_chi2(leftover), 1), allowed):
            raise Misfit


def parts_the_partners(solved: Solved) -> bool:
    """Damping, a wide polhode and aliased partners can need more columns than a template may have.

    What is left out then pulls the frequency, and shows as a residual that is smoother than noise.
    """
    if all(len(harmonic.tones) == 1 for harmonic in solved.data.harmonics):
        return True
    pairs = zip(solved.data.harmonics, solved.offsets.leftover_v.T, strict=False)
    leftovers = [(left_v / np.sqrt(one.variance_v2))[solved.weights.kept] for one, left_v in pairs]
    return all(mean_chi2(left) < max(_MAX_CHI2_WITH_PARTNERS * white_chi2(left), 1) for left in leftovers)


def require_a_polhode(solved: Solved) -> None:
    """A polhode much slower than the data is only a drift, in which noise or the orbit can pass for a period."""
    low = solved.templates[:LOW]
    steady_v, weight = np.array([t.run_v(0) for t in low]).T, np.array([t.weight for t in low]).T
    mean_v = np.broadcast_to(np.average(steady_v, axis=0, weights=weight), steady_v.shape)
    repeating = np.sum(weight * np.abs(steady_v - mean_v) ** 2)
    drifts = [(t, k) for t in low for k, run in enumerate(t.runs) if run.power_of_x and run.flux_change is None]
    drifting = sum(template.weight @ np.abs(template.run_v(k)) ** 2 for template, k in drifts)
    # A swing in the gain or the clock repeats too, but leaves the waveform's shape alone.
    reshaping_v = measure(np.array([t.n for t in low]), steady_v, mean_v, weight).leftover_v
    sidebands = sum(len(template.runs[0].sizes_v) for template in low)
    if repeating < drifting or np.sum(weight * np.abs(reshaping_v) ** 2) < _CLEAR_POLHODE_CHI2 * sidebands:
        raise Undecided(acquisition.NO_REPEAT)


def _without_spin(data: Data, solved: Solved) -> tuple[list[Series], Lock]:
    """The data less the model's spin and gain, and the lock that is left: the polhode alone."""
    model, series = solved.model, []
    spin, gain = model.spin.fraction_at(data.time_s), np.exp(model.gain.at(data.time_s))
    for harmonic, one in zip(data.harmonics, data.series, strict=True):
        value_v = one.value_v * np.exp(-2j * np.pi * one.n * spin[harmonic.rows]) / gain[harmonic.rows]
        slow = replace(one, value_v=value_v, frequency_hz=one.frequency_hz - model.spin.rate_at(one.time_s))
        series.append(slow[solved.weights.kept[harmonic.rows]])
    return [one for one in series if len(one.time_s) > 1], Lock(0.0, 0.0, model.lock.polhode_frequency_hz)


def require_clear_multiple(data: Data, solved: Solved) -> None:
    series, lock = _without_spin(data, solved)
    coverage = acquisition.phase_coverage(series[0].time_s, lock.polhode_frequency_hz)
    offset = acquisition.mean_offset(series, lock)
    acquisition.require_clear_multiple(offset, sin_gamma=solved.sin_gamma, coverage=coverage)
    acquisition.require_more_than_one_pair(series, solved.sin_gamma)
