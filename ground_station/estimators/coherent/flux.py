"""Finding a change in the trapped flux. It shows in what a stretch leaves after its own phase and gain."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators.acquisition.revisits import LONGEST_BRIDGE_S
from ground_station.estimators.coherent.data import LOW
from ground_station.estimators.coherent.model import FluxChange, Model
from ground_station.estimators.coherent.rounds import Round, Solved, improve
from ground_station.estimators.coherent.weights import local_median
from protocol.instrument import Complexes, Floats, Ints

MAX_CHANGES = 5  # each adds about as many unknowns as the first template has
# A jump between neighbours must pass both: in χ², and over the jumps nearby, which a poor template makes large.
_SUDDEN_CHI2 = 60.0
_SUDDEN_RATIO = 30.0
_NEARBY = 41  # stretches
_PHASE_BINS = 24  # the first harmonic's change is nearly steady across one
_SUSPECT_CHI2 = 60.0  # above twice what noise gives the running sums; about eight sigmas
_PRICE = 40.0  # in the logarithm of the evidence
_AS_GOOD = 8.0  # a gap whose evidence is this close may be the one
_SIZE_MARGIN = 3  # a prior that is too wide costs little, and a fit with one template hides half of the change
# Relative errors of a change's size: from the harmonics and the common turn that the fit cannot give to it, and from
# the polhode phases not seen since. Both were set on simulated rotors.
_LEAST_SIZE_ERROR = 0.1
_SIZE_ERROR_UNSEEN = 0.5
_VAGUE_S = 3600.0  # for a change too small to show between two neighbours


def with_change(model: Model, change: FluxChange) -> Model:
    """The gain's walk starts afresh, since it will have taken up part of the change."""
    gain = replace(model.gain, walk=np.zeros(len(model.gain.walk)))
    model = replace(model, flux_changes=tuple(sorted((*model.flux_changes, change))))
    spin, gain = (replace(c, steps=model.apart_from_flux_changes(c.steps)) for c in (model.spin, gain))
    return replace(model, spin=spin, gain=gain)


def sudden_change(solved: Solved) -> FluxChange | None:
    """One inside a run of stretches. The template is smooth, so the leftover jumps by the whole change."""
    time_s, leftover = solved.data.time_s, _leftover(solved)
    steady = np.column_stack([local_median(column) for column in leftover.T])
    jumps, raw = (np.sum(np.abs(np.diff(values, axis=0)) ** 2, axis=1) / 2 for values in (steady, leftover))
    usual = median_filter(raw, _NEARBY, mode="mirror")
    clear = (np.diff(time_s) <= LONGEST_BRIDGE_S) & (jumps > _SUDDEN_CHI2) & (jumps > _SUDDEN_RATIO * usual)
    for known in solved.model.flux_changes:
        clear &= np.abs(time_s[1:] - known.time_s) > 2 * LONGEST_BRIDGE_S
    if not clear.any():
        return None
    row = int(np.argmax(jumps * clear))
    size = _relative(solved, np.linalg.norm(np.diff(solved.offsets.leftover_v[row : row + 2], axis=0)).item())
    earliest_s, latest_s = time_s[max(row - 1, 0)], time_s[min(row + 2, len(time_s) - 1)]
    return FluxChange(float(time_s[row : row + 2].mean()), _SIZE_MARGIN * size, float(earliest_s), float(latest_s))


def hidden_change(base: Round) -> Round | None:
    """One in a gap, or too small to show between neighbours. `base` must have the weights of a baseline."""
    solved, time_s = base.solved, base.solved.data.time_s
    excess = _split_chi2(solved)
    if excess.max() < _SUSPECT_CHI2:
        return None
    size = _SIZE_MARGIN * _relative(solved, math.sqrt(np.mean(np.abs(solved.offsets.leftover_v) ** 2)) * 2)
    trials: dict[int, Round] = {}

    def cost(row: int) -> float:
        if row not in trials:
            change = FluxChange(float(time_s[row : row + 2].mean()), size, float(time_s[row]), float(time_s[row + 1]))
            trials[row] = improve(Solved.at(solved.data, with_change(base.model, change), solved.weights), search=False)
        return trials[row].cost

    peak, gaps = int(np.argmax(excess)), np.flatnonzero(np.diff(time_s) > LONGEST_BRIDGE_S).tolist()
    places = sorted({peak, *gaps})
    best = min([peak, *sorted(gaps, key=lambda row: -excess[row])[:1]], key=cost)
    if cost(best) > base.cost - _PRICE:
        return None
    first = last = places.index(best)
    while first > 0 and cost(places[first - 1]) < cost(best) + _AS_GOOD:
        first, best = first - 1, min(best, places[first - 1], key=cost)
    while last + 1 < len(places) and cost(places[last + 1]) < cost(best) + _AS_GOOD:
        last, best = last + 1, min(best, places[last + 1], key=cost)

    rows = [row for row in places[first : last + 1] if cost(row) < cost(best) + _AS_GOOD]
    vague_s = 0.0 if best in gaps else _VAGUE_S
    found = trials[best]
    (change,) = set(found.model.flux_changes) - set(base.model.flux_changes)
    change = change._replace(earliest_s=time_s[rows[0]] - vague_s, latest_s=min(time_s[rows[-1] + 1] + vague_s, 0.0))
    return found._replace(model=with_change(replace(found.model, flux_changes=base.model.flux_changes), change))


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


def _leftover(solved: Solved) -> Complexes:
    """In units of the noise, with a column for each low harmonic."""
    low = zip(solved.data.low.harmonics, solved.templates, strict=False)
    return solved.offsets.leftover_v * np.array([t.gain / np.sqrt(h.variance_v2) for h, t in low]).T


def _relative(solved: Solved, size_v: float) -> float:
    return size_v / math.sqrt(np.mean(np.abs(solved.templates[0].model_v) ** 2))


def _phase_bins(model: Model, time_s: Floats) -> Ints:
    return np.asarray(model.polhode(time_s) % 1 * _PHASE_BINS).astype(np.int64) % _PHASE_BINS


def _split_chi2(solved: Solved) -> Floats:
    """After each stretch: how much better two means fit each polhode phase than one, less twice what noise gives."""
    kept = solved.weights.kept
    leftover = solved.offsets.leftover_v * np.sqrt([t.weight for t in solved.templates[:LOW]]).T
    member = (_phase_bins(solved.model, solved.data.time_s)[:, None] == np.arange(_PHASE_BINS)) & kept[:, None]
    before, sums = np.cumsum(member, axis=0), np.cumsum(member[:, :, None] * leftover[:, None, :], axis=0)
    part = before / np.maximum(before[-1], 1)
    variance = before * (1 - part)
    chi2 = np.sum(np.abs(sums - part[:, :, None] * sums[-1]) ** 2, axis=2) / np.maximum(variance, 0.5)
    return np.asarray(np.sum((chi2 - 2 * leftover.shape[1]) * (variance > 0), axis=1))[:-1]
