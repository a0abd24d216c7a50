"""Stage 5: one phase-connected fit to frames and snapshots, with no ephemeris. docs/timing.md has the method.

It is an update: from the last state and the sliding day, to a new state and its results.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ground_station.estimators.coherent import checks, priors
from ground_station.estimators.coherent.data import Data, gather
from ground_station.estimators.coherent.forecast import acquired, tracked
from ground_station.estimators.coherent.linearised import Trial
from ground_station.estimators.coherent.noise import Noise
from ground_station.estimators.coherent.outcome import Residuals, Timing, fit_of, residuals_of, timing_of
from ground_station.estimators.coherent.search import NO_CONVERGENCE, search
from ground_station.estimators.plain import UNSAVED, Plain, PlainFloats
from ground_station.estimators.results import Fit, Misfit, Undecided
from ground_station.estimators.series import rough_fit, segment_starts_s, trusted
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import ORBIT_S, Floats

_SAME_STRETCH_S = 1e-3  # far more than rounding, and less than the time between any two stretches
_LONGEST_ADVANCE_S = 3 * ORBIT_S  # more new data are taken in parts, so that steps come to the search one at a time
_OVERLAP_S = 120.0  # of the old stretches that are tracked again, since a break may lie among the last of them
_MAX_ATTEMPTS = 2  # searches from different acquisitions; acquisition itself is cheap, and is tried more often
_LEAST_SPAN_S = 6 * 3600  # when the whole day does not fit, its later half is tried, down to this
_ESTABLISHED_S = 12 * 3600  # a lock that passes every check on this much data is kept until the data contradict it
_OVERLAPPED = "upper harmonics alias onto the lower ones, and the fit cannot part them"


@dataclass(frozen=True)
class State(Plain):
    """All that one update hands to the next. Times are mission times."""

    start_s: float  # no later fit reaches back past this
    end_s: float  # the newest stretch that has been seen
    timing: Timing | None = None  # None while there is no lock
    day_start_s: float = 0.0  # the oldest stretch that the last update was given
    noise_scales: PlainFloats = field(default_factory=lambda: np.zeros(0))
    outliers_s: PlainFloats = field(default_factory=lambda: np.zeros(0))
    jitter_cycles2: Annotated[float, Field(alias="stray_cycles2")] = 0.0  # by its name in the archive
    turn: float = 0.0  # says which hyperparameter is moved next, and when
    is_established: bool = False  # the polhode period and its multiple are beyond doubt
    version: Literal[1] = 1

    def noise(self, time_s: Floats) -> Noise:
        """Return the last fit's noise for the stretches at these times."""
        outliers = (np.abs(time_s[:, None] - self.outliers_s) < _SAME_STRETCH_S).any(axis=1)
        return Noise(self.noise_scales, np.asarray(outliers), self.jitter_cycles2)


@dataclass(frozen=True)
class CoherentSolution:
    fit: Fit
    state: State
    residuals: Annotated[Residuals | None, UNSAVED] = None
    misfit: str | None = None  # why it has no lock, if no other polhode period would mend that
    binned_timing: tuple[PlainFloats, PlainFloats] | None = None
    earlier: tuple["CoherentSolution", ...] = ()  # the last fit before each break in the lock, among the new data

    @property
    def timing(self) -> Timing | None:
        """The timing model if the fit has lock, even one that is too imprecise to be `ok`."""
        return None if self.misfit else self.state.timing


def coherent(
    frames: Harmonics, snapshots: Harmonics, state: State | None = None, period_hint_s: float | None = None
) -> CoherentSolution | None:
    """Update the fit, or with no `state` make it afresh. Return None if there are no usable data.

    `period_hint_s` stands in for the search for the polhode period.
    """
    frames, snapshots = trusted(frames), trusted(snapshots)
    time_s = np.union1d(frames.time_s, snapshots.time_s)
    if not len(time_s):
        return None
    # Packets that come late can lengthen the day at its start, where the last fit has never been.
    if state is None or state.end_s > time_s[-1] or time_s[0] < state.day_start_s - ORBIT_S:
        state = State(start_s=float(time_s[0]), end_s=float(time_s[0]))
    starts_s = segment_starts_s([frames, snapshots])
    earlier: list[CoherentSolution] = []
    solution = None
    for end_s in _ends_s(time_s, state.end_s, starts_s):
        start_s = max(state.start_s, float(time_s[0]), *starts_s[starts_s <= end_s].tolist())
        last, solution = solution, _advanced(state, frames, snapshots, start_s, end_s, period_hint_s)
        state = solution.state
        if last and last.timing and (not solution.timing or state.start_s > last.state.start_s):
            earlier.append(replace(last, residuals=None))
    assert solution
    return replace(solution, state=replace(state, day_start_s=float(time_s[0])), earlier=tuple(earlier))


def _ends_s(time_s: Floats, from_s: float, segment_starts_s: Floats) -> list[float]:
    """Choose the stretches at which the fit stops on its way to the newest."""
    from_s = max(from_s, float(time_s[0]))
    even_s = np.linspace(from_s, time_s[-1], 1 + math.ceil((time_s[-1] - from_s) / _LONGEST_ADVANCE_S))
    ends_s = time_s[np.r_[np.searchsorted(time_s, even_s, side="right"), np.searchsorted(time_s, segment_starts_s)] - 1]
    return sorted({*ends_s[ends_s > from_s].tolist(), float(time_s[-1])})


def _advanced(
    state: State, frames: Harmonics, snapshots: Harmonics, start_s: float, end_s: float, period_hint_s: float | None
) -> CoherentSolution:
    """Fit the data between two times. If they misfit from every start, try their later half."""
    failure: CoherentSolution | None = None
    while True:
        frames, snapshots = (one[(one.time_s >= start_s) & (one.time_s <= end_s)] for one in (frames, snapshots))
        data = gather(frames, snapshots, end_s)
        rough = rough_fit(data.series, end_s, data.span_s, len(data.time_s))
        try:
            return _from_the_first_good_start(state, data, rough, period_hint_s)
        except Undecided as doubt:
            misfit = str(doubt) if isinstance(doubt, Misfit) else None
            failure = failure or CoherentSolution(
                replace(rough, reason=str(doubt)), State(start_s, end_s), misfit=misfit
            )
        if not misfit or data.span_s / 2 < _LEAST_SPAN_S:
            return failure
        start_s = end_s - data.span_s / 2


def _from_the_first_good_start(state: State, data: Data, rough: Fit, period_hint_s: float | None) -> CoherentSolution:
    doubts: list[Undecided] = []
    failed: list[Undecided] = []
    for start in _starts(state, data, rough.time_s, period_hint_s):
        if isinstance(start, Undecided):
            doubts.append(start)
            continue
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                return _searched(*start, rough, period_is_given=period_hint_s is not None)
        except Undecided as doubt:
            failed.append(doubt)
        except (np.linalg.LinAlgError, FloatingPointError):
            failed.append(Misfit(NO_CONVERGENCE))
        was_acquired = start[1] is None  # if so, only a misfit can be mended by another part of the same data
        if len(failed) == _MAX_ATTEMPTS or (was_acquired and not isinstance(failed[-1], Misfit)):
            break
    raise (failed or doubts)[0]


def _starts(
    state: State, data: Data, end_s: float, period_hint_s: float | None
) -> Iterator[tuple[Trial, State | None] | Undecided]:
    """Yield the last fit carried on, if it shares data with this one, and then each start from acquisition."""
    if state.timing and _is_worth_carrying(state) and (elapsed_s := end_s - state.end_s) < data.span_s:
        model, noise = state.timing.model.carried_on(elapsed_s, data.span_s), state.noise(data.time_s + end_s)
        yield tracked(Trial(data, model, noise), state.timing.forecast, elapsed_s, -elapsed_s - _OVERLAP_S), state
    for start in acquired(data, period_hint_s):
        yield start if isinstance(start, Undecided) else (start, None)


def _is_worth_carrying(state: State) -> bool:
    """Say whether to start from the last fit. In a few laps, strong damping may be imitating a flux change."""
    return state.is_established or not (state.timing and priors.has_strong_damping(state.timing.model))


def _searched(start: Trial, carried: State | None, rough: Fit, *, period_is_given: bool) -> CoherentSolution:
    data, is_established = start.data, bool(carried and carried.is_established)
    checks.require_revisits(data, start.model, is_established=is_established)
    if carried:
        # Each move of a hyperparameter is tried once while the data are renewed once.
        turn = carried.turn + len(priors.GRID_MOVES) * (rough.time_s - carried.end_s) / data.span_s
        moves = [priors.GRID_MOVES[count % len(priors.GRID_MOVES)] for count in range(int(carried.turn), int(turn))]
    else:
        low, model = search(start._replace(data=data.low), priors.GRID_MOVES)  # upper harmonics need a closer start
        start = low.trial._replace(data=data, model=model, noise=low.after.measured_noise)
        turn, moves = 0.0, list(priors.GRID_MOVES)
    fit, model = search(start, moves, priors_are_known=is_established)
    checks.require_lock(data, fit.after, model, is_established=is_established, period_is_given=period_is_given)
    noise, timing = fit.after.measured_noise, timing_of(fit, model, rough.time_s)
    state = State(
        start_s=rough.time_s - data.span_s,
        end_s=rough.time_s,
        timing=timing,
        noise_scales=noise.scales,
        outliers_s=rough.time_s + data.time_s[noise.outliers],
        jitter_cycles2=noise.jitter_cycles2,
        turn=turn,
        is_established=is_established or data.span_s > _ESTABLISHED_S,
    )
    # Another start would not mend this fault, so the state is still carried on.
    if not checks.separates_aliases(fit.after):
        return CoherentSolution(replace(rough, reason=_OVERLAPPED), state, misfit=_OVERLAPPED)
    residuals = residuals_of(fit.after, rough.time_s)
    return CoherentSolution(fit_of(rough, fit, timing), state, residuals, binned_timing=residuals.binned_timing())
