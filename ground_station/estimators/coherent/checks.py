"""What must hold before a fit is believed. Each `require` raises `Undecided` with the reason."""

from dataclasses import replace

import numpy as np

from ground_station.estimators.acquisition import lock, period
from ground_station.estimators.coherent.basis import MAX_COLUMNS
from ground_station.estimators.coherent.data import Data
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.noise import mean_chi2
from ground_station.estimators.coherent.template import Solved
from ground_station.estimators.coherent.tracking import measure
from ground_station.estimators.results import NO_REPEAT, Lock, Misfit, Undecided
from ground_station.estimators.series import Series
from ground_station.estimators.stretches.model import LOW

# A misfit beyond both of these, in variance and as a part of the signal, is a wrong lock and not noise.
_MAX_EXCESS_NOISE = 25.0
_MAX_RELATIVE_NOISE = 0.03
_CLEAR_POLHODE_CHI2 = 30.0  # for each sideband; noise gives 1
_FADED_POLHODE_CHI2 = 5.0  # an established polhode is given up below this, before its frequency follows the noise
STEADY_CHI2 = 400.0  # a smaller swing in the shape goes into the error bar; a larger one is clear enough to be fitted
_STEADY_MARGIN = 1.25  # so that the fit does not refuse a start that acquisition only just allowed
_ROOM_TO_WIDEN = 1.25  # the next wider prior takes about a fifth more columns


def require_revisits(data: Data, model: Model, *, is_established: bool) -> None:
    """Require that polhode phases have been seen twice. For an established lock, any lag will do."""
    if not model.has_polhode:
        return
    period_s = 1 / model.lock.polhode_frequency_hz
    if not (is_established and period.revisited_lags(data.time_s, period_s)):
        period.require_revisits(data.time_s, period_s)


def require_lock(data: Data, solved: Solved, model: Model, *, is_established: bool, period_is_given: bool) -> None:
    if not model.has_polhode:
        _require_a_steady_shape(solved, model)
        _require_a_rough_fit(solved)
        return
    _require_a_rough_fit(solved)
    series, polhode = _without_spin(data, solved)
    coverage = lock.phase_coverage(series[0].time_s, polhode.polhode_frequency_hz)
    offset, sin_gamma = lock.mean_offset(series, polhode), solved.sin_gamma
    lock.require_clear_multiple(offset, sin_gamma=sin_gamma, coverage=coverage, is_established=is_established)
    if not is_established:
        lock.require_more_than_one_pair(series, sin_gamma)
    if not period_is_given:
        _require_a_polhode(solved, is_established=is_established)


def _require_a_steady_shape(solved: Solved, model: Model) -> None:
    """Require that no polhode shows. A slow one is a drift, which small flux changes could follow in part."""
    if solved.swing.chi2 > _STEADY_MARGIN * STEADY_CHI2 or not all(c.is_certain for c in model.flux_changes):
        raise Undecided(NO_REPEAT)


def _require_a_rough_fit(solved: Solved) -> None:
    """Raise `Misfit` unless some low harmonic fits. A nearby tone may spoil one, but a wrong lock spoils them all."""
    for harmonic, template in zip(solved.data.low.harmonics, solved.templates, strict=False):
        allowed_v2 = _MAX_EXCESS_NOISE * np.median(harmonic.variance_v2) + _MAX_RELATIVE_NOISE**2 * mean_chi2(
            template.model_v
        )
        if np.median(np.abs(template.residual_v) ** 2) < allowed_v2:
            return
    raise Misfit


def separates_aliases(solved: Solved) -> bool:
    """Say whether the templates have room to separate the aliased partners.

    Damping, a wide polhode and partners can need more columns than a template may have. The frequency is then pulled by
    more than the residual shows. That begins once the prior has no room to widen.
    """
    pairs = zip(solved.data.harmonics, solved.templates, strict=True)
    shared = [template for harmonic, template in pairs if len(harmonic.tones) > 1]
    most_columns = MAX_COLUMNS / _ROOM_TO_WIDEN if solved.model.damping else np.inf
    return not any(template.is_cut_short or sum(map(len, template.sidebands_v)) > most_columns for template in shared)


def _require_a_polhode(solved: Solved, *, is_established: bool) -> None:
    """Require that the waveform's shape clearly repeats.

    A polhode much slower than the data is only a drift, in which noise or the orbit can pass for a period.
    """
    low = solved.templates[:LOW]
    steady_v, weight = np.array([t.block_v(0) for t in low]).T, np.array([t.weight for t in low]).T
    mean_v = np.broadcast_to(np.average(steady_v, axis=0, weights=weight), steady_v.shape)
    repeating = np.sum(weight * np.abs(steady_v - mean_v) ** 2)
    drifts = [(t, k) for t in low for k, block in enumerate(t.blocks) if block.power_of_x and block.flux_change is None]
    drifting = sum(template.weight @ np.abs(template.block_v(k)) ** 2 for template, k in drifts)
    # A swing in the gain or the clock repeats too, but leaves the waveform's shape alone.
    reshaping_v = measure(np.array([t.n for t in low]), steady_v, mean_v, weight).leftover_v
    sidebands = sum(len(template.blocks[0].sizes_v) for template in low)
    is_clear = repeating > drifting and np.sum(weight * np.abs(reshaping_v) ** 2) > _CLEAR_POLHODE_CHI2 * sidebands
    if not (repeating > _FADED_POLHODE_CHI2 * sidebands if is_established else is_clear):
        raise Undecided(NO_REPEAT)


def _without_spin(data: Data, solved: Solved) -> tuple[list[Series], Lock]:
    """Return the data less the model's spin and gain, and the lock that is left: the polhode alone."""
    model, series = solved.model, []
    spin, gain = model.spin.fraction_at(data.time_s), np.exp(model.gain.at(data.time_s))
    for harmonic, one in zip(data.harmonics, data.series, strict=True):
        value_v = one.value_v * np.exp(-2j * np.pi * one.n * spin[harmonic.rows]) / gain[harmonic.rows]
        slow = replace(one, value_v=value_v, frequency_hz=one.frequency_hz - model.spin.rate_at(one.time_s))
        series.append(slow[solved.kept[harmonic.rows]])
    return [one for one in series if len(one.time_s) > 1], Lock(0.0, 0.0, model.lock.polhode_frequency_hz)
