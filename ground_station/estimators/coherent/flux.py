"""The moves that add, shift, resize and drop a change in the trapped flux, and what is known of each in the end.

A change among the stretches breaks the waveform there and then. One in a gap shows only when a polhode phase returns.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ground_station.estimators.assumptions import RADIUS_RATIO
from ground_station.estimators.coherent.data import Data
from ground_station.estimators.coherent.linearised import Linearised
from ground_station.estimators.coherent.model import FluxChange, Model
from ground_station.estimators.coherent.noise import mean_chi2
from ground_station.estimators.coherent.template import Solved, Template
from ground_station.estimators.coherent.tracking import find_breaks, measure
from ground_station.estimators.numerics import TINY
from ground_station.estimators.series import LONGEST_BRIDGE_S
from ground_station.estimators.stretches.model import LOW
from ground_station.estimators.timing.model import Order, Step
from protocol.instrument import Complexes, Floats, Ints

TYPICAL_SIZE = 2.0**-8  # of the change that one fluxon makes among two hundred
_MAX_CHANGES = 3  # each adds about as many unknowns as the first template has
_LEAST_STRETCHES = 3  # on each side of a change; fewer are outliers
# The detection threshold: the logarithm of the prior odds against a change, and more for each stretch on its shorter
# side. A real change shows in all of those, and a few bad stretches or a slight misfit do not.
_THRESHOLD, _THRESHOLD_PER_STRETCH = 40.0, 0.5
_CERTAIN = 1e4  # false changes have raised the score by some hundreds at most, and a fluxon's move does by millions
_LEFT_BY_A_PHASE_STEP = 0.1  # of a change, once a phase and a gain step are taken out; a fluxon's move leaves far more
_AS_GOOD = 12.0  # a gap whose score is this near the best may be the one
_GAPS_ONWARD = 4  # about a lap of a slow polhode
_SIZE_MARGIN = 1.5  # of the prior over the measured size; one that is too wide costs little
_STEEPEST_FALLOFF = 4.0  # each sideband is then under 2% of the one before, so a steeper one would save next to nothing
_NEAR_RAD, _STEEPEST_FIRST_FALLOFF = 0.05, 1.0  # a new change is taken to be this near the polhode, as few are
_NEAREST_RAD = 0.7 * (1 - RADIUS_RATIO)  # half a step of the grid under 1 − η, the blur from the gap to the loop
_UNSEEN_PART = 0.15  # of the polhode, that is too little to hide another spectrum
_PHASE_BINS = 24  # the first harmonic's change is nearly steady across one
# Relative errors of a change's size: from the harmonics and the common turn that the fit cannot give to it, and from
# the polhode phases not seen since. Both were set on simulated rotors.
_LEAST_SIZE_ERROR = 0.1
_SIZE_ERROR_UNSEEN = 0.5
_PLAIN_BREAK_CHI2 = 400.0  # a change this large in one stretch would have shown as a break, had it not been in a gap
_VAGUE_S = 3600.0  # how far off a smaller one may be


def thresholds(model: Model, data: Data) -> float:
    before = np.searchsorted(data.time_s, [change.time_s for change in model.flux_changes])
    return float(np.sum(_THRESHOLD + _THRESHOLD_PER_STRETCH * np.minimum(before, len(data.time_s) - before)))


def additions(fit: Linearised, least_size: float) -> list[Model]:
    """Add a change where the waveform misfits, or shift the nearest one there."""
    model, models = fit.solved.model, []
    falloff = min(_NEAR_RAD / model.priors.sin_gamma, _STEEPEST_FIRST_FALLOFF)
    for time_s, is_a_break in _suspects(fit.solved, fit.trial.breaks_s):
        change = FluxChange(time_s, max(_expected_size(fit.solved, time_s), least_size), falloff, at_a_break=is_a_break)
        if len(model.flux_changes) < _MAX_CHANGES:
            models.append(_with(model, None, change))
        if movable := [other for other in model.flux_changes if not other.at_a_break]:
            nearest = min(movable, key=lambda other: abs(other.time_s - time_s))
            models.append(_with(model, nearest, _moved(nearest, time_s, at_a_break=is_a_break)))
    return models


def shifts(fit: Linearised, *, every: bool = False) -> list[Model]:
    """Shift each change whose gap is in doubt, or `every` one in a gap, to the gaps nearby.

    One that is too early fits for as long as no polhode phase returns, so the search reaches further onward than back.
    """
    changes = [c for c in fit.solved.model.flux_changes if not c.at_a_break and (every or not c.is_located)]
    reaches = ((-1, 1), (1, _GAPS_ONWARD))
    return [model for c in changes for way, count in reaches for _, model in islice(_shifted(fit, c, way), count)]


def reshapings(fit: Linearised) -> list[Model]:
    """Set a new change's size if it is far from the measured one, and double or halve its falloff.

    The spectrum starts wide, so a wider one is tried only once the change has been seen all round the polhode.
    """
    model, models = fit.solved.model, []
    for number, change in enumerate(model.flux_changes):
        if not change.is_shaped:
            if not change.is_certain and abs(doublings := _size_doublings(fit.after, number)) > 1:
                models.append(_with_size(model, change, doublings))
            models += _with_falloff(model, change, 1)
            if _is_seen_all_round(fit.after, number):
                models += _with_falloff(model, change, -1)
    return models


def widenings(fit: Linearised) -> list[Model]:
    """Give the newest change a wider spectrum, or a larger size if it has outgrown its own."""
    if not (model := fit.solved.model).flux_changes:
        return []
    change, doublings = model.flux_changes[-1], _size_doublings(fit.after, len(model.flux_changes) - 1)
    return [*_with_falloff(model, change, -1), *([_with_size(model, change, doublings)] if doublings > 0 else [])]


def removals(fit: Linearised) -> list[Model]:
    return [_without(fit, k) for k, change in enumerate(fit.solved.model.flux_changes) if not change.is_certain]


def reopened(model: Model) -> Model:
    """Put every change in doubt again, since a freer template may explain it."""
    return replace(model, flux_changes=tuple(change._replace(is_certain=False) for change in model.flux_changes))


def annotated(fit: Linearised, improvement: Callable[[Model], float]) -> Model:
    """Note with each change whether it is certain, and when it may have been, so that later fits need not ask again."""
    changes = []
    for number, change in enumerate(fit.solved.model.flux_changes):
        is_certain = change.is_certain or improvement(_without(fit, number)) < -_CERTAIN
        is_shaped = change.is_shaped or _is_seen_all_round(fit.after, number)
        if not change.is_located:
            margins_s, lead = _margins_s(fit, number, improvement)
            is_located = change.at_a_break or lead > (_AS_GOOD if is_shaped else _CERTAIN)
            change = change._replace(margins_s=margins_s, is_located=is_located)
        changes.append(change._replace(is_certain=is_certain, is_shaped=is_shaped))
    return replace(fit.model, flux_changes=tuple(changes))


def relative_size(solved: Solved, number: int) -> tuple[float, float]:
    """Measure the rms change of the waveform over its rms, at the polhode phases seen since, and its error."""
    size, unseen = _relative_size(solved, number, list(range(len(solved.templates))))
    return size, size * math.hypot(_LEAST_SIZE_ERROR, _SIZE_ERROR_UNSEEN * unseen)


def _with(model: Model, old: FluxChange | None, new: FluxChange | None) -> Model:
    changes = [change for change in (*model.flux_changes, new) if change and change != old]
    return replace(model, flux_changes=tuple(sorted(changes)))


def _without(fit: Linearised, number: int) -> Model:
    """Drop a change. If it only scales and turns the waveform, put a gain step and a phase step in its place."""
    change, low = fit.solved.model.flux_changes[number], fit.solved.templates[:LOW]
    model, since = _with(fit.solved.model, change, None), fit.data.time_s > change.time_s
    after_v = np.column_stack([template.model_v[since] for template in low])
    change_v = np.column_stack([_change_v(template, number)[since] for template in low])
    offsets = measure(np.array([template.n for template in low]), after_v, after_v - change_v, np.ones(after_v.shape))
    if mean_chi2(offsets.leftover_v.ravel()) >= _LEFT_BY_A_PHASE_STEP**2 * mean_chi2(change_v.ravel()):
        return model
    spin, gain = (
        replace(timing_model, steps=(*timing_model.steps, Step(Order.PHASE, change.time_s, float(np.median(sizes)))))
        for timing_model, sizes in ((model.spin, offsets.cycles), (model.gain, offsets.log_gain))
    )
    return replace(model, spin=spin, gain=gain)


def _moved(change: FluxChange, time_s: float, *, at_a_break: bool) -> FluxChange:
    """Put a change at another time. Its prior goes with it, but not what was concluded about it."""
    return FluxChange(time_s, change.expected_size, change.falloff, at_a_break=at_a_break)


def _with_falloff(model: Model, change: FluxChange, doublings: int) -> list[Model]:
    """Double or halve the falloff. The gap between the rotor and the loop blurs even a fluxon on the polhode."""
    falloff = 2.0 ** (round(math.log2(change.falloff)) + doublings)
    is_possible = falloff <= _STEEPEST_FALLOFF if doublings > 0 else falloff * model.priors.sin_gamma > _NEAREST_RAD
    return [_with(model, change, change._replace(falloff=falloff, is_shaped=False))] if is_possible else []


def _with_size(model: Model, change: FluxChange, doublings: int) -> Model:
    return _with(model, change, change._replace(expected_size=change.expected_size * 2.0**doublings))


def _size_doublings(solved: Solved, number: int) -> int:
    """Count the doublings from a change's prior size to the one that its measured size asks for."""
    expected_size = solved.model.flux_changes[number].expected_size
    return round(math.log2(_SIZE_MARGIN * _measured_size(solved, number) / expected_size + TINY))


def _is_seen_all_round(solved: Solved, number: int) -> bool:
    return _relative_size(solved, number, [0])[1] < _UNSEEN_PART


def _measured_size(solved: Solved, number: int) -> float:
    tones = [harmonic.tones[0] for harmonic in solved.data.low.harmonics]
    return math.sqrt(
        np.mean([_relative_size(solved, number, [k])[0] ** 2 * t.power_v2 / t.slope_v2 for k, t in enumerate(tones)])
    )


def _margins_s(
    fit: Linearised, number: int, improvement: Callable[[Model], float]
) -> tuple[tuple[float, float], float]:
    """Find how much earlier or later a change may have been, and by how much its gap scores over the next best."""
    change, time_s = fit.solved.model.flux_changes[number], fit.data.time_s[fit.kept]
    reach_s, lead = [change.time_s, change.time_s], math.inf
    for side, way in enumerate(() if change.at_a_break else (-1, 1)):
        for gap_s, shifted in _shifted(fit, change, way):
            loss = -improvement(shifted)
            lead = min(lead, loss)
            if loss > _AS_GOOD:
                break
            reach_s[side] = gap_s
    first = fit.after.templates[0]
    chi2 = _relative_size(fit.after, number, [0])[0] ** 2 * mean_chi2(first.model_v) * np.median(first.weight)
    margin_s = LONGEST_BRIDGE_S if change.at_a_break or chi2 > _PLAIN_BREAK_CHI2 else _VAGUE_S
    earliest_s, latest_s = time_s[(np.searchsorted(time_s, reach_s) + np.array([-1, 0])).clip(0, len(time_s) - 1)]
    margins_s = float(change.time_s - earliest_s + margin_s), float(latest_s - change.time_s + margin_s)
    return margins_s, lead


def _shifted(fit: Linearised, change: FluxChange, way: int) -> Iterator[tuple[float, Model]]:
    """Yield each gap in turn on one side of a change, as far as the next change, and the model with it there."""
    time_s = fit.data.time_s
    gaps, own = np.flatnonzero(np.diff(time_s) > LONGEST_BRIDGE_S), np.searchsorted(time_s, change.time_s) - 1
    others_s = [other.time_s for other in fit.solved.model.flux_changes if way * (other.time_s - change.time_s) > 0]
    for row in gaps[way * (gaps - own) > 0][::way].tolist():
        gap_s = float(time_s[row : row + 2].mean())
        if any(way * (gap_s - other_s) >= 0 for other_s in others_s):
            return
        yield gap_s, _with(fit.solved.model, change, _moved(change, gap_s, at_a_break=False))


def _suspects(solved: Solved, breaks_s: Sequence[float]) -> list[tuple[float, bool]]:
    """List the likeliest times for a new change: the waveform's breaks, or else where two means fit it best."""
    time_s = solved.data.time_s[solved.kept]
    possible = np.ones(len(time_s) - 1, bool)
    for edge in (0, len(time_s), *np.searchsorted(time_s, [change.time_s for change in solved.model.flux_changes])):
        possible[max(edge - _LEAST_STRETCHES, 0) : edge + _LEAST_STRETCHES - 1] = False
    leftover_v, variance_v2 = solved.offsets.leftover_v[solved.kept], 1 / solved.low_weight[solved.kept]
    breaks_s = breaks_s or find_breaks(time_s, leftover_v, variance_v2)
    breaks = [
        (at_s, True) for at_s in breaks_s if possible[np.clip(np.searchsorted(time_s, at_s) - 1, 0, len(possible) - 1)]
    ]
    split = np.where(possible, _split_chi2(solved), -np.inf)
    in_gaps = np.where(np.diff(time_s) > LONGEST_BRIDGE_S, split, -np.inf)
    rows = {int(np.argmax(chi2)) for chi2 in ([in_gaps] if breaks else [in_gaps, split]) if chi2.max() > 0}
    rows -= {int(np.searchsorted(time_s, at_s)) - 1 for at_s, _ in breaks}
    after = np.searchsorted(solved.data.time_s, time_s[sorted(rows)])
    return breaks + [(float(solved.data.time_s[row : row + 2].mean()), False) for row in after.tolist()]


def _split_chi2(solved: Solved) -> Floats:
    """Say for each stretch how much better each polhode phase is fitted by one mean before it and one after."""
    member = _phase_bins(solved.model, solved.data.time_s[solved.kept])[:, None] == np.arange(_PHASE_BINS)
    before, sums = np.cumsum(member, axis=0), np.cumsum(member[:, :, None] * solved.leftover[:, None, :], axis=0)
    part = before / np.maximum(before[-1], 1)
    variance = before * (1 - part)
    chi2 = np.sum(np.abs(sums - part[:, :, None] * sums[-1]) ** 2, axis=2) / np.maximum(variance, 0.5)
    return np.asarray(np.sum(chi2 * (variance > 0), axis=1))[:-1]


def _expected_size(solved: Solved, time_s: float) -> float:
    """Guess from the leftover on the side that one template fits the worse. That hides most of the change."""
    leftover_v2 = np.sum(np.abs(solved.offsets.leftover_v[solved.kept]) ** 2, axis=1)
    sides = np.split(leftover_v2, [np.searchsorted(solved.data.time_s[solved.kept], time_s)])
    size = _SIZE_MARGIN * math.sqrt(max(side.mean() for side in sides) / solved.data.harmonics[0].tones[0].slope_v2)
    return float(2.0 ** round(math.log2(size)))


def _relative_size(solved: Solved, number: int, columns: list[int]) -> tuple[float, float]:
    """Return the size of a change in these harmonics, and the part of the polhode that has not been seen since."""
    changed_v2, whole_v2 = np.zeros((2, _PHASE_BINS))
    for column in columns:
        time_s, template = solved.data.harmonics[column].series.time_s, solved.templates[column]
        since = time_s > solved.model.flux_changes[number].time_s
        change_v = _change_v(template, number)[since]
        bins = _phase_bins(solved.model, time_s[since])
        counts = np.maximum(np.bincount(bins, minlength=_PHASE_BINS), 1)
        changed_v2 += np.bincount(bins, np.abs(change_v) ** 2, _PHASE_BINS) / counts
        whole_v2 += np.bincount(bins, np.abs(template.model_v[since] - change_v) ** 2, _PHASE_BINS) / counts
    unseen = float(np.mean(whole_v2 == 0)) if solved.model.has_polhode else 0.0
    return math.sqrt(changed_v2.sum() / whole_v2.sum()), unseen


def _change_v(template: Template, number: int) -> Complexes:
    blocks = [k for k, block in enumerate(template.blocks) if (block.order, block.flux_change) == (template.n, number)]
    return sum((template.block_v(k) for k in blocks), np.zeros_like(template.model_v))


def _phase_bins(model: Model, time_s: Floats) -> Ints:
    return np.asarray(model.polhode(time_s) % 1 * _PHASE_BINS).astype(np.int64) % _PHASE_BINS
