"""Finding a change in the trapped flux. It shows in what a stretch leaves after its own phase and gain."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.ndimage import percentile_filter, uniform_filter1d

from ground_station.estimators.acquisition import Misfit
from ground_station.estimators.acquisition.revisits import LONGEST_BRIDGE_S
from ground_station.estimators.coherent.data import LOW
from ground_station.estimators.coherent.model import FluxChange, Model, Priors
from ground_station.estimators.coherent.priors import wider
from ground_station.estimators.coherent.rounds import Solved, improve
from ground_station.estimators.coherent.weights import from_residuals, local_median, white_chi2
from ground_station.estimators.numerics import TINY
from protocol.instrument import Bools, Complexes, Floats, Ints

MAX_CHANGES = 3  # each adds about as many unknowns as the first template has
_LEAST_STRETCHES = 8  # on each side of a change; fewer are bad stretches
# A jump between neighbours is suspect above both: in χ², and over the jumps nearby, which a fast polhode makes large.
_SUDDEN_CHI2 = 60.0
_SUDDEN_RATIO = 30.0
_NEARBY = 41  # stretches
_PHASE_BINS = 24  # the first harmonic's change is nearly steady across one
_SUSPECT_CHI2 = 100.0  # of the running sums, above twice what noise gives them
# In the logarithm of the evidence: a fixed price, and one for each stretch on the shorter side. A real change shows
# in all of those, and a few bad stretches or a slight misfit do not.
_PRICE = 40.0
_PRICE_PER_STRETCH = 0.5
_BEYOND_THE_TIMING = 1e4  # false changes have gained a few hundred at most, and a fluxon's move gains millions
_NEARLY_AS_WELL = 0.9  # of the evidence for a change; a smooth waveform is far more common than a change
_MOST_LEFT = 2.0  # nor may it leave more than this times the change's misfit, which matters when both gain nearly all
_WORTH_A_LEAP = 0.3  # of what is needed; wider priors that gain less are on the wrong track
# The template's series in the damping fails near this, and what it leaves looks like a change. A shorter span cures it.
_STRONG_DAMPING = 2.0**-3
_AS_GOOD = 8.0  # a place whose evidence is this close may be the one
_SIZE_MARGIN = 3  # a fit with one template hides most of the change, and a prior that is too wide costs little
# Relative errors of a change's size: from the harmonics and the common turn that the fit cannot give to it, and from
# the polhode phases not seen since. Both were set on simulated rotors.
_LEAST_SIZE_ERROR = 0.1
_SIZE_ERROR_UNSEEN = 0.5
_BESIDE_A_GAP_S = 300.0  # a change this near a gap fits as well inside it
_VAGUE_S = 3600.0  # for a change too small to show between two neighbours


def _with_change(model: Model, change: FluxChange) -> Model:
    model = replace(model, flux_changes=tuple(sorted((*model.flux_changes, change))))
    spin, gain = (replace(c, steps=model.apart_from_flux_changes(c.steps)) for c in (model.spin, model.gain))
    return replace(model, spin=spin, gain=gain)


def with_more_freedom(solved: Solved, *, may_damp_strongly: bool) -> Model | None:
    """The model with the best-supported change that it lacks, or with wider priors if they do as well.

    Rivals are compared with each stretch's own phase and gain applied, so that no fault in the timing can pass for one.
    """
    data, own = solved.data, solved.offsets
    time_s, split = data.time_s, _split_chi2(solved)
    possible = _possible_rows(solved)
    gaps = np.flatnonzero((np.diff(time_s) > LONGEST_BRIDGE_S) & possible).tolist()
    # If the template fits every stretch, a sudden turn in the values is the waveform's own.
    versions = _versions(solved)[1:] if solved.weights.kept.all() and solved.weights.misfit == 1 else _versions(solved)
    sudden = {row for values in versions if (row := _sudden_row(solved, values, possible)) is not None}
    suspects = set(sudden)
    if possible.any() and split[possible].max() > _SUSPECT_CHI2:
        suspects |= {int(np.argmax(np.where(possible, split, -np.inf))), *sorted(gaps, key=lambda row: -split[row])[:1]}
    if not suspects:
        return None

    weights = from_residuals(data, Solved.at(data, solved.model, solved.weights, own).templates, white_only=True)

    def cost_of(model: Model) -> float:
        return Solved.at(data, model, weights, own).cost

    present = cost_of(solved.model)

    @cache
    def gain_of(row: int) -> float:
        change = FluxChange(float(time_s[row : row + 2].mean()), _expected_size(solved, row), 0.0, 0.0)
        return present - cost_of(replace(solved.model, flux_changes=(*solved.model.flux_changes, change)))

    best = max(suspects, key=gain_of)
    if gain_of(best) < _price(solved, best):
        return None
    enough = max(_NEARLY_AS_WELL * gain_of(best), present - _MOST_LEFT * (present - gain_of(best)))
    ladders = _ladders(solved.model, may_damp_strongly=may_damp_strongly)
    if smooth := _smooth_rival(solved.model, ladders, lambda rival: present - cost_of(rival), enough):
        return smooth
    if solved.model.priors.damping >= _STRONG_DAMPING:
        raise Misfit
    rows = _as_good(sorted({*gaps, *suspects}), best, gain_of)
    best = max(rows, key=gain_of)
    if best in sudden:
        rows = [best]
    # The change may fall inside one of the stretches, or inside a wild one beside them.
    reach_s = LONGEST_BRIDGE_S if best in sudden else _BESIDE_A_GAP_S if best in gaps else _VAGUE_S
    bounds_s = (float(time_s[rows[0]] - reach_s), min(float(time_s[rows[-1] + 1] + reach_s), 0.0))
    change = FluxChange(float(time_s[best : best + 2].mean()), _expected_size(solved, best), *bounds_s)
    return _with_change(solved.model, change)


def _ladders(model: Model, *, may_damp_strongly: bool) -> list[list[Priors]]:
    """Strong damping can imitate a flux change. It is no rival once a change has explained the data better."""
    if may_damp_strongly and not model.flux_changes:
        return wider(model.priors)
    return [[priors for priors in ladder if priors.damping < _STRONG_DAMPING] for ladder in wider(model.priors)]


def _smooth_rival(
    model: Model, ladders: list[list[Priors]], gain_from: Callable[[Model], float], enough: float
) -> Model | None:
    """The same model with wider priors, if they gain enough. Each ladder is climbed while the gain rises."""
    for ladder in ladders:
        before = 0.0
        for priors in ladder:
            gain = gain_from(rival := model.with_priors(priors))
            if gain > enough:
                return rival
            if gain < max(before, _WORTH_A_LEAP * enough):
                break
            before = gain
    return None


def fewer_changes(solved: Solved) -> tuple[FluxChange, ...] | None:
    """Without one that no longer pays its price, now that the others are known and the priors are chosen."""

    @cache
    def cost(changes: tuple[FluxChange, ...]) -> float:
        return Solved.at(solved.data, replace(solved.model, flux_changes=changes), solved.weights, solved.offsets).cost

    def cost_with_new_courses(changes: tuple[FluxChange, ...]) -> float:
        model = replace(solved.model, flux_changes=changes)
        return improve(Solved.at(solved.data, model, solved.weights), search=False).cost

    changes = solved.model.flux_changes
    with_all = cost(changes) if changes else 0.0
    for change in changes:
        row = int(np.searchsorted(solved.data.time_s, change.time_s)) - 1
        others = tuple(other for other in changes if other != change)
        # A neighbour that was found later may be the same change in its right place, with too small a prior.
        widened = tuple(
            other._replace(expected_size=max(other.expected_size, change.expected_size)) for other in others
        )
        gain = cost(fewer := min({others, widened}, key=cost)) - with_all
        if _price(solved, row) <= gain < _BEYOND_THE_TIMING:
            # Each stretch's own phase and gain were measured with this change in the template, and favour it.
            gain = cost_with_new_courses(fewer) - cost_with_new_courses(changes)
        if gain < _price(solved, row):
            return fewer
    return None


def relative_size(solved: Solved, number: int) -> tuple[float, float]:
    """The rms change of the waveform over its rms, at the polhode phases seen since, and its error."""
    change_s = solved.model.flux_changes[number].time_s
    changed_v2, whole_v2 = np.zeros((2, _PHASE_BINS))
    for harmonic, template in zip(solved.data.harmonics, solved.templates, strict=True):
        since = harmonic.series.time_s > change_s
        runs = [k for k, run in enumerate(template.runs) if (run.order, run.flux_change) == (template.n, number)]
        change_v = sum((template.run_v(k) for k in runs), np.zeros(len(since), complex))[since]
        bins = _phase_bins(solved.model, harmonic.series.time_s[since])
        counts = np.maximum(np.bincount(bins, minlength=_PHASE_BINS), 1)
        changed_v2 += np.bincount(bins, np.abs(change_v) ** 2, _PHASE_BINS) / counts
        whole_v2 += np.bincount(bins, np.abs(template.model_v[since] - change_v) ** 2, _PHASE_BINS) / counts
    seen = whole_v2 > 0
    size = math.sqrt(changed_v2.sum() / whole_v2.sum())
    unseen = 1 - seen.mean()
    return size, size * math.hypot(_LEAST_SIZE_ERROR, _SIZE_ERROR_UNSEEN * unseen)


def _possible_rows(solved: Solved) -> Bools:
    """For each stretch but the last: whether a new change could come right after it."""
    time_s = solved.data.time_s
    possible = np.ones(len(time_s) - 1, bool)
    for edge in (0, len(time_s), *np.searchsorted(time_s, [change.time_s for change in solved.model.flux_changes])):
        possible[max(edge - _LEAST_STRETCHES, 0) : edge + _LEAST_STRETCHES - 1] = False
    return possible


def _price(solved: Solved, row: int) -> float:
    return _PRICE + _PRICE_PER_STRETCH * min(row + 1, len(solved.data.time_s) - row - 1)


def _versions(solved: Solved) -> tuple[Complexes, Complexes]:
    """Two places to look for a jump. The leftover is the more sensitive, but a poor template rings a period away."""
    noise_v = np.sqrt([one.variance_v2 for one in solved.data.low.harmonics]).T
    return np.array([t.value_v for t in solved.templates[:LOW]]).T / noise_v, solved.offsets.leftover_v / noise_v


def _sudden_row(solved: Solved, values: Complexes, possible: Bools) -> int | None:
    """Where the change between neighbours is furthest from what the slopes on both sides foretell."""
    rows = np.flatnonzero(solved.weights.kept)
    step_s = np.diff(solved.data.time_s[rows])
    close = step_s <= 2 * LONGEST_BRIDGE_S
    slopes = np.diff(values[rows], axis=0) / (step_s[:, None] + TINY)
    foretold = np.column_stack([local_median(column) for column in (slopes * close[:, None]).T])
    jumps = np.sum(np.abs((slopes - foretold) * step_s[:, None]) ** 2, axis=1) / 2
    usual = uniform_filter1d(np.minimum(jumps, percentile_filter(jumps * close, 80, _NEARBY)), _NEARBY)
    excess = np.where(close & possible[rows[:-1]] & (jumps > _SUDDEN_CHI2), jumps / np.maximum(usual, 1), 0)
    return int(rows[np.argmax(excess)]) if excess.max(initial=0) > _SUDDEN_RATIO else None


def _expected_size(solved: Solved, row: int) -> float:
    """From the leftover on the shorter side, which one template fits the worse."""
    leftover_v2 = np.sum(np.abs(solved.offsets.leftover_v) ** 2, axis=1)
    return _SIZE_MARGIN * _relative(
        solved, math.sqrt(max(leftover_v2[: row + 1].mean(), leftover_v2[row + 1 :].mean()))
    )


def _as_good(places: list[int], start: int, gain_of: Callable[[int], float]) -> list[int]:
    """Climb from `start` both ways. Returns the places that are about as good as the best."""
    seen = [start]
    for onward in (places[: places.index(start)][::-1], places[places.index(start) + 1 :]):
        for place in onward:
            if gain_of(place) < max(map(gain_of, seen)) - _AS_GOOD:
                break
            seen.append(place)
    return sorted(place for place in seen if gain_of(place) > max(map(gain_of, seen)) - _AS_GOOD)


def _relative(solved: Solved, size_v: float) -> float:
    return size_v / math.sqrt(np.mean(np.abs(solved.templates[0].model_v) ** 2))


def _phase_bins(model: Model, time_s: Floats) -> Ints:
    return np.asarray(model.polhode(time_s) % 1 * _PHASE_BINS).astype(np.int64) % _PHASE_BINS


def _split_chi2(solved: Solved) -> Floats:
    """After each stretch: how much better two means fit each polhode phase than one, less twice what noise gives."""
    kept = solved.weights.kept
    leftover = _versions(solved)[1]
    leftover /= np.sqrt([max(white_chi2(column), 1) for column in leftover.T])
    member = (_phase_bins(solved.model, solved.data.time_s)[:, None] == np.arange(_PHASE_BINS)) & kept[:, None]
    before, sums = np.cumsum(member, axis=0), np.cumsum(member[:, :, None] * leftover[:, None, :], axis=0)
    part = before / np.maximum(before[-1], 1)
    variance = before * (1 - part)
    chi2 = np.sum(np.abs(sums - part[:, :, None] * sums[-1]) ** 2, axis=2) / np.maximum(variance, 0.5)
    return np.asarray(np.sum((chi2 - 2 * leftover.shape[1]) * (variance > 0), axis=1))[:-1]
