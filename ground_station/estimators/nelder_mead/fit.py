"""Stage 4, the paper's third: C1 and C2 from the snapshots and an ephemeris. docs/science.md has the method.

The method assumes one flux pattern and one steady spin-down, so it takes what disturbs those from the timing model.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from ground_station.estimators.acquisition.period import require_revisits
from ground_station.estimators.coherent.fit import coherent
from ground_station.estimators.coherent.outcome import COULD_HIDE_A_STEP, Timing
from ground_station.estimators.nelder_mead.j2 import HARMONICS, J2, Batch
from ground_station.estimators.nelder_mead.minimum import Region, minimise, require_enough
from ground_station.estimators.plain import UNSAVED
from ground_station.estimators.polhode import Motion
from ground_station.estimators.results import MAX_SIGMA_HZ, Change, Fit, Lock, Undecided
from ground_station.estimators.series import Series, merge, rough_fit, segment_starts_s, trusted
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import ORBIT_S, Floats
from protocol.messages import Polhode

_CONTRADICTION_SIGMAS = 3.0  # the fits share data, so chance seldom puts them this far apart


@dataclass(frozen=True)
class Search:
    """The cost surface and the first simplex's way down it, for plots."""

    cost: J2
    path_rad: Floats
    half_span_s: float


@dataclass(frozen=True)
class SimplexSolution:
    fit: Fit
    search: Annotated[Search | None, UNSAVED] = None
    inputs: str = ""  # for a caller to tell whether they have changed since


def nelder_mead(
    frames: Harmonics,
    snapshots: Harmonics,
    ephemeris: Polhode | Undecided,
    timing: Timing | None = None,
    misfit: str | None = None,
    previous: Fit | None = None,
) -> SimplexSolution | None:
    """Fit f_z and its decay by the paper's method, or return None when there is no usable snapshot.

    As in the paper, the frames only help to find the start. The search region and the steps come from the `timing` of
    the coherent fit. If that has none for this batch, one is made with the ephemeris's polhode period, unless it ended
    in a `misfit`. The simplex starts from the `previous` result. `ephemeris` may be the reason why there is none.
    """
    snapshots, frames = trusted(snapshots), trusted(frames)
    if not len(snapshots):
        return None
    end_s = float(snapshots.time_s[-1])
    frames = frames[(frames.time_s >= snapshots.time_s[0]) & (frames.time_s <= end_s)]
    start_s = segment_starts_s([frames, snapshots]).max(initial=-np.inf)
    frames, snapshots = frames[frames.time_s >= start_s], snapshots[snapshots.time_s >= start_s]
    span_s = end_s - float(snapshots.time_s[0])
    rough = rough_fit(merge([frames, snapshots], end_s), end_s, span_s, len(snapshots))
    try:
        require_enough(len(snapshots))
        if isinstance(ephemeris, Undecided):
            raise Undecided(str(ephemeris))
        period_s = 1 / Motion(ephemeris, end_s, span_s).frequency_hz(-span_s / 2)
        require_revisits(snapshots.time_s, period_s)
        if misfit:
            raise Undecided(misfit)
        if not (timing and timing.covers(end_s)):
            solution = coherent(frames, snapshots, period_hint_s=period_s)
            assert solution
            if not (timing := solution.timing):
                raise Undecided(solution.fit.reason)
        batch, flux_change = _batch_of(snapshots, timing)
        since = f" since the flux changed at {flux_change.latest_s / 3600:.2f} h" if flux_change else ""
        require_enough(len(batch), since)
        require_revisits(batch.time_s, period_s)
        end_s, span_s = float(batch.time_s[-1]), float(np.ptp(batch.time_s))
        rough = replace(rough, time_s=end_s, span_s=span_s, data_count=len(batch))
        return _solve(_without_steps(batch, timing), rough, Motion(ephemeris, end_s, span_s), timing, previous)
    except Undecided as reason:
        return SimplexSolution(replace(rough, reason=str(reason)))


def _solve(series: list[Series], rough: Fit, motion: Motion, timing: Timing, previous: Fit | None) -> SimplexSolution:
    """Minimise J2 (paper, eq. 21), and then judge the result by the wander that the timing model found."""
    steady, search = _minimise(series, rough, timing.lock_at(rough.time_s)[0], motion, previous)
    # It takes its steps from the timing model, so it is dated where that vouches for them, but not out of order.
    vouched_s = timing.last_vouched_s(rough.time_s)
    is_vouched = vouched_s >= max(rough.time_s - ORBIT_S, min(previous.time_s, rough.time_s) if previous else 0)
    dated = _carried_back(steady, timing, vouched_s) if is_vouched else steady
    fit = _with_wander(dated, timing, series[0].time_s + rough.time_s)
    if steady.frequency_sigma_hz > MAX_SIGMA_HZ:
        return SimplexSolution(replace(fit, reason="the bursts revisit too few polhode phases"), search)
    if fit.frequency_sigma_hz > MAX_SIGMA_HZ:
        return SimplexSolution(replace(fit, reason="the phase wanders too much for one steady spin-down"), search)
    if not is_vouched:
        return SimplexSolution(replace(fit, reason=COULD_HIDE_A_STEP), search)
    return SimplexSolution(replace(fit, reason=contradiction(fit, timing)), search)


def _minimise(
    series: list[Series], rough: Fit, start: Lock, motion: Motion, previous: Fit | None
) -> tuple[Fit, Search]:
    time_s, region = series[0].time_s, Region(rough.span_s / 2)
    batch = Batch(time_s, [one.value_v for one in series], start, motion.shape, motion.phase_cycles(time_s))
    noise_v2 = np.array([one.variance_v2.sum() for one in series[: len(HARMONICS)]])
    found = minimise(batch, noise_v2, region, motion, region.point_rad(_rates_of(previous, rough.time_s, start)))
    frequency_hz, decay_hz_per_s = np.add([start.frequency_hz, start.decay_rate_hz_per_s], found.rates).tolist()
    sigma_hz, sigma_hz_per_s = found.sigmas.tolist()
    added_hz, added_hz_per_s = motion.added_rates
    fit = replace(
        rough,
        frequency_hz=frequency_hz,
        frequency_sigma_hz=sigma_hz,
        decay_rate_hz_per_s=decay_hz_per_s,
        decay_rate_sigma_hz_per_s=sigma_hz_per_s,
        c1_hz=frequency_hz - added_hz,
        c2_hz_per_s=decay_hz_per_s - added_hz_per_s,
        polhode_frequency_hz=motion.frequency_hz(0),
        polhode_frequency_sigma_hz=motion.ephemeris.frequency_sigma_hz,
        residual_rms_v=found.residual_v,
    )
    return fit, Search(found.cost, found.path_rad, region.half_span_s)


def _rates_of(previous: Fit | None, time_s: float, centre: Lock) -> Floats:
    """Carry the last result on to this time, as a change from the centre of the region."""
    if not previous or previous.decay_rate_hz_per_s is None:
        return np.zeros(2)
    last = Lock(previous.frequency_hz, previous.decay_rate_hz_per_s, 0.0).after(time_s - previous.time_s)
    return np.array([last.frequency_hz - centre.frequency_hz, last.decay_rate_hz_per_s - centre.decay_rate_hz_per_s])


def _batch_of(snapshots: Harmonics, timing: Timing) -> tuple[Harmonics, Change | None]:
    """Choose the snapshots that the timing model covers since the last flux change, and return that change too."""
    changes = [c for c in timing.changes if c.kind == "flux_change" and c.earliest_s < snapshots.time_s[-1]]
    start_s = changes[-1].latest_s if changes else timing.end_s - timing.model.span_s
    batch = snapshots[(snapshots.time_s >= start_s) & timing.is_clear_of_phase_steps(snapshots.time_s)]
    return batch, next(reversed(changes), None)


def _without_steps(batch: Harmonics, timing: Timing) -> list[Series]:
    """Take out the gain, and the steps in the spin phase, as pulsar timing does with glitches."""
    back_s = batch.time_s - timing.end_s
    # A step after the batch leaves it steady.
    steps = tuple(step for step in timing.model.spin.steps if step.time_s < back_s[-1])
    cycles, gain = replace(timing.model.spin, steps=steps).steps_at(back_s), np.exp(timing.model.gain.at(back_s))
    return [
        replace(one, value_v=one.value_v * np.exp(-2j * np.pi * one.n * cycles) / gain)
        for one in merge([batch], float(batch.time_s[-1]))
    ]


def _carried_back(fit: Fit, timing: Timing, time_s: float) -> Fit:
    """Date the fit earlier, through the decay and the steps that the timing model has in between."""
    assert fit.decay_rate_hz_per_s is not None
    assert fit.c1_hz is not None
    assert fit.c2_hz_per_s is not None
    then, now = timing.lock_at(time_s)[0], timing.lock_at(fit.time_s)[0]
    change_hz = then.frequency_hz - now.frequency_hz
    change_hz_per_s = then.decay_rate_hz_per_s - now.decay_rate_hz_per_s
    return replace(
        fit,
        time_s=time_s,
        span_s=fit.span_s - (fit.time_s - time_s),
        frequency_hz=fit.frequency_hz + change_hz,
        decay_rate_hz_per_s=fit.decay_rate_hz_per_s + change_hz_per_s,
        c1_hz=fit.c1_hz + change_hz,
        c2_hz_per_s=fit.c2_hz_per_s + change_hz_per_s,
    )


def _with_wander(fit: Fit, timing: Timing, snapshot_times_s: Floats) -> Fit:
    """Add to the sigmas how far the wander must have moved the values, and the timing model's own error."""
    assert fit.decay_rate_sigma_hz_per_s is not None
    # A parabola through the wandering phase is about what J2 finds. Its rates at the end are off by this much.
    cycles = timing.model.spin.unexplained_at(snapshot_times_s - timing.end_s)
    parabola = np.polynomial.Polynomial.fit(snapshot_times_s, cycles, 2)
    bias_hz, bias_hz_per_s = (float(parabola.deriv(order)(fit.time_s)) for order in (1, 2))
    sigma_hz = math.hypot(fit.frequency_sigma_hz, timing.lock_at(fit.time_s)[1], bias_hz)
    sigma_hz_per_s = math.hypot(fit.decay_rate_sigma_hz_per_s, math.sqrt(timing.covariance[1, 1]), bias_hz_per_s)
    return replace(fit, frequency_sigma_hz=sigma_hz, decay_rate_sigma_hz_per_s=sigma_hz_per_s)


def contradiction(fit: Fit, timing: Timing) -> str | None:
    """Say how far the fit is from the coherent one, if that is significant. Its sigma already includes that fit's."""
    apart_hz = abs(fit.frequency_hz - timing.lock_at(fit.time_s)[0].frequency_hz)
    if apart_hz > _CONTRADICTION_SIGMAS * fit.frequency_sigma_hz:
        return f"it is {apart_hz * 1e9:.3g} nHz from the coherent fit"
    return None
