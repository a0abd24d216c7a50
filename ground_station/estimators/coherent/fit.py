"""Stage 5: one phase-connected fit to frames and snapshots, with no ephemeris. docs/timing.md has the method."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ground_station.estimators import acquisition
from ground_station.estimators.acquisition import Misfit, Undecided
from ground_station.estimators.coherent import checks, flux
from ground_station.estimators.coherent.basis import is_overdetermined
from ground_station.estimators.coherent.data import LOW, Data, gather
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.outcome import Residuals, Timing, fit_of, residuals_of, timing_of
from ground_station.estimators.coherent.priors import a_rung_wider, baseline, choose_priors
from ground_station.estimators.coherent.rounds import Round, Solved
from ground_station.estimators.coherent.settling import NO_CONVERGENCE, is_settled, rigid_if_it_fits, settle
from ground_station.estimators.coherent.start import cold_starts, tracked
from ground_station.estimators.results import MAX_SIGMA_HZ, Fit
from ground_station.estimators.series import last_segment, rough_frequency, trusted
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import Floats

_MAX_ATTEMPTS = 2  # full fits from different starts; finding a start is cheap, and is tried more often
_LEAST_SPAN_S = 6 * 3600  # when the whole day does not fit, its later half is tried, down to this
_OVERLAPPED = "upper harmonics alias onto the lower ones, and the fit cannot part them"
_RECENT_S = 6 * 3600  # an older step has had time to be measured


@dataclass(frozen=True)
class CoherentSolution:
    fit: Fit
    timing: Timing | None = None  # set when the fit has lock, even if it is too imprecise to be ok
    residuals: Residuals | None = None
    misfit: Misfit | None = None  # set when it has no lock for a reason that no other polhode period would cure
    binned_timing: tuple[Floats, Floats] | None = None


def coherent(
    frames: Harmonics,
    snapshots: Harmonics,
    previous: CoherentSolution | None = None,
    period_hint_s: float | None = None,
) -> CoherentSolution | None:
    """None when there are no usable data. `period_hint_s` stands in for the search for the polhode period."""
    sources = [source for source in last_segment([trusted(frames), trusted(snapshots)]) if len(source)]
    if not sources:
        return None
    end_s = max(float(source.time_s[-1]) for source in sources)
    data = gather(sources, end_s)
    rough_hz, rough_sigma_hz = rough_frequency(data.series)
    rough = Fit(
        time_s=end_s,
        frequency_hz=rough_hz,
        frequency_sigma_hz=rough_sigma_hz,
        span_s=data.span_s,
        data_count=len(data.time_s),
    )
    doubts: list[Undecided] = []
    while True:
        try:
            return _solution(rough, _fit(data, end_s, previous.timing if previous else None, period_hint_s))
        except Undecided as doubt:
            doubts.append(doubt.with_traceback(None))
        if not isinstance(doubts[-1], Misfit) or data.span_s / 2 < _LEAST_SPAN_S:
            misfit = doubts[0] if isinstance(doubts[0], Misfit) else None
            return CoherentSolution(replace(rough, reason=str(doubts[0])), misfit=misfit)
        sources = [later for source in sources if len(later := source[source.time_s > end_s - data.span_s / 2])]
        data = gather(sources, end_s)


def _fit(data: Data, end_s: float, previous: Timing | None, period_hint_s: float | None) -> Round:
    """From each start in turn, until one leads to a fit that passes the checks.

    The first may have failed by taking a flux change for strong damping, so the second is not allowed to.
    """
    without_start: list[Undecided] = []
    failed: list[Undecided] = []
    for start in _starts(data, end_s, previous, period_hint_s):
        if isinstance(start, Undecided):
            without_start.append(start)
            continue
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                last = _refine(data, start, may_damp_strongly=not failed)
            if not period_hint_s:
                checks.require_a_polhode(last.solved)
            return last
        except Undecided as doubt:
            failed.append(doubt)
        except (np.linalg.LinAlgError, FloatingPointError):
            failed.append(Misfit(NO_CONVERGENCE))
        if len(failed) == _MAX_ATTEMPTS:
            break
    raise (failed or without_start)[0]


def _starts(
    data: Data, end_s: float, previous: Timing | None, period_hint_s: float | None
) -> Iterator[Model | Undecided]:
    if previous and 0 <= (elapsed_s := end_s - previous.end_s) < min(previous.model.span_s, data.span_s / 2):
        with suppress(Undecided):  # lock is lost, so search afresh
            yield tracked(data, previous.model.carried_on(elapsed_s, data.span_s), data.time_s <= -elapsed_s)[0]
    yield from cold_starts(data, period_hint_s)


def _refine(data: Data, start: Model, *, may_damp_strongly: bool) -> Round:
    """The low harmonics settle the courses, the flux changes and the priors. The others then sharpen the result."""
    acquisition.require_revisits(data.time_s, 1 / start.lock.polhode_frequency_hz)
    last = settle(data.low, rigid_if_it_fits(data.low, start) if start.priors.damping else start, roughly=True)
    while freer := flux.with_more_freedom(_after(last), may_damp_strongly=may_damp_strongly):
        if len(freer.flux_changes) > flux.MAX_CHANGES:
            raise Misfit
        last = settle(data.low, freer, last.solved.weights, roughly=True)
    if not is_settled(last):
        last = settle(data.low, last.model, last.solved.weights)
    jump_count = last.model.jump_count
    last = choose_priors(baseline(last))
    while (kept := flux.fewer_changes(last.solved)) is not None:
        last = choose_priors(baseline(settle(data.low, replace(last.model, flux_changes=kept), last.solved.weights)))
    checks.require_only_noise(last.solved)
    last = _sharpened(data, last, jump_count)
    checks.require_clear_multiple(data, last.solved)
    return last


def _sharpened(data: Data, low: Round, jump_count: int) -> Round:
    """With the upper harmonics.

    The likeliest prior can be too narrow for the farthest sidebands, and what they leave looks like a small jump.
    So a jump beyond the `jump_count` that the wider priors found must show again on the next rung up.
    """

    def has_a_new_jump(model: Model) -> bool:
        return model.jump_count > jump_count

    last = settle(_with_upper(data, low.model), low.model, low.solved.weights, give_up_if=has_a_new_jump)
    if not has_a_new_jump(last.model):
        return last
    wider = low.model.with_priors(a_rung_wider(low.model.priors))
    return settle(_with_upper(data, wider), wider, low.solved.weights)


def _with_upper(data: Data, model: Model) -> Data:
    upper = [harmonic for harmonic in data.harmonics[LOW:] if is_overdetermined(harmonic, model)]
    return replace(data, harmonics=[*data.low.harmonics, *upper])


def _after(last: Round) -> Solved:
    return last.solved if is_settled(last) else Solved.at(last.solved.data, last.model, last.solved.weights)


def _solution(rough: Fit, last: Round) -> CoherentSolution:
    if not checks.parts_the_partners(last.solved):  # another start or a shorter span would take as long, and fail too
        return CoherentSolution(replace(rough, reason=_OVERLAPPED), misfit=Misfit(_OVERLAPPED))
    timing = timing_of(last, rough.time_s)
    fit = fit_of(rough, last, timing)
    if fit.frequency_sigma_hz > MAX_SIGMA_HZ:
        fit = replace(fit, reason=_why_imprecise(timing))
    residuals = residuals_of(last, rough.time_s)
    return CoherentSolution(fit, timing, residuals, binned_timing=residuals.binned_timing())


def _why_imprecise(timing: Timing) -> str:
    if timing.changes and timing.end_s - timing.changes[-1].latest_s < _RECENT_S:
        latest = timing.changes[-1]
        return f"too few data follow the {latest.kind.replace('_', ' ')} at {latest.latest_s / 3600:.2f} h"
    return "the phase wanders too much, or too few polhode phases have been seen twice"
