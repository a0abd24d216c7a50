"""Stage 5: one phase-connected fit to frames and snapshots, with no ephemeris. docs/science.md has the method."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ground_station.estimators import acquisition
from ground_station.estimators.acquisition import Lock, Undecided
from ground_station.estimators.coherent.periodic_model import Motion, Priors, Step, step
from ground_station.estimators.coherent.polhode_spectrum import sin_gamma_from
from ground_station.estimators.results import Fit
from ground_station.estimators.series import Series, merge, rough_frequency, trusted
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import Complexes, Floats

_MISFIT = "the data do not fit one steady spin and polhode"
_LOW = 3  # harmonics 1, 3 and 5, which the frames have too, settle the priors
_GAMMA_RUNG = 1.15  # priors move on ladders, so that their spectra can be cached
_DAMPING_RUNG = 2.0
_TYPICAL_DAMPING = 2.0**-8
_DAMPING_RANGE = (2.0**-17, 2.0**-4)
_SIN_GAMMA_RANGE = (1e-5, 1.0)
# The priors take each sideband's drift as independent, but all come from one flux pattern. Over 40 simulated
# rotors that made the errors this many times the formal ones; the benchmark checks it on others.
_SHARED_DRIFT = 2.0
_MAX_EXCESS_NOISE = 25.0  # in variance, over what the stretches state
_MAX_CHI2 = 4.0  # over the scatter between neighbours
_OUTLIER_CHI2 = 25.0  # times the mean
_MAX_SIGMA_HZ = 10e-9  # three sigmas are the paper's 30 nHz
_MAX_OUTLIER_PART = 0.01


@dataclass(frozen=True)
class CoherentSolution:
    fit: Fit
    lock: Lock | None = None  # with `priors`, where the next fit starts; set only when the fit is ok
    priors: Priors | None = None
    residuals: tuple[Floats, Complexes] | None = None  # time and H_1's residual


def coherent(
    frames: Harmonics, snapshots: Harmonics, previous: CoherentSolution | None = None
) -> CoherentSolution | None:
    """None when there are no usable data."""
    sources = [source for source in (trusted(frames), trusted(snapshots)) if len(source)]
    if not sources:
        return None
    end_s = max(float(source.time_s[-1]) for source in sources)
    series = merge(sources, end_s)
    rough_hz, rough_sigma_hz = rough_frequency(series)
    rough = Fit(
        time_s=end_s,
        frequency_hz=rough_hz,
        frequency_sigma_hz=rough_sigma_hz,
        span_s=abs(float(series[0].time_s[0])),
        data_count=len(series[0].time_s),
    )
    wander_s = max(float(np.median(source.clock_wander_s)) for source in sources)
    try:
        if previous and previous.lock and 0 <= end_s - previous.fit.time_s < previous.fit.span_s:
            try:
                return _refine(
                    series, rough, previous.lock.after(end_s - previous.fit.time_s), wander_s, previous.priors
                )
            except Undecided:
                pass  # lock is lost, so search afresh
        return _refine(series, rough, acquisition.lock_on(series, acquisition.find_period(series), rough_hz), wander_s)
    except Undecided as doubt:
        return CoherentSolution(replace(rough, reason=str(doubt)))


def _refine(
    series: list[Series], rough: Fit, lock: Lock, wander_s: float, priors: Priors | None = None
) -> CoherentSolution:
    acquisition.require_revisits(series[0].time_s, 1 / lock.polhode_frequency_hz)
    half_s, decay = rough.span_s / 2, lock.decay_rate_hz_per_s
    cycles = [(lock.frequency_hz + decay * half_s) * half_s, -decay * half_s**2 / 2, 0]
    motion = Motion(half_s, np.array([*cycles, lock.polhode_frequency_hz * half_s, 0, 0]))
    offset = acquisition.mean_offset(series, lock)
    try:
        if priors is None or priors.damping:
            motion, first_guess = _first_fit(series[:_LOW], motion, offset.value)
            priors = priors or first_guess
        result, priors = _choose_priors(series[:_LOW], motion, priors)
        if kept := _without_outliers(series[:_LOW], result):
            series = kept + series[_LOW:]
            result, priors = _choose_priors(kept, result.motion, priors)
        if not all(map(_is_noise, series, result.residuals_v)):
            raise Undecided(_MISFIT)
        # A harmonic that fits worse than its stated noise, from an aliased neighbour say, counts for less.
        scales = np.maximum(step(series, result.motion, priors).chi2, 1)
        result = _converge(series, result.motion, priors, scales)
    except np.linalg.LinAlgError:
        raise Undecided("the fit did not converge") from None
    if result.size > 1:
        raise Undecided("the fit did not converge")
    if priors.damping:
        result = result._replace(covariance=result.covariance * _SHARED_DRIFT**2)

    fit = _report(rough, result, wander_s, float(np.mean(result.chi2[:_LOW] * scales[:_LOW])))
    assert fit.decay_rate_hz_per_s is not None
    assert fit.polhode_frequency_hz is not None
    lock = Lock(fit.frequency_hz, fit.decay_rate_hz_per_s, fit.polhode_frequency_hz)
    sin_gamma = min(_sin_gamma(series[:_LOW], result), 0.9)
    expected = 1 - math.sqrt(1 - sin_gamma**2)
    acquisition.require_clear_multiple(
        acquisition.mean_offset(series, lock),
        expected=min(expected, 0.35),
        expected_sigma=0.35 * min(expected, 0.35),
        sin_gamma=sin_gamma,
        coverage=acquisition.phase_coverage(series[0].time_s, lock.polhode_frequency_hz),
    )
    residuals = (series[0].time_s + rough.time_s, result.residuals_v[0])
    if fit.frequency_sigma_hz > _MAX_SIGMA_HZ:
        return CoherentSolution(replace(fit, reason="too few polhode phases have been seen twice"), residuals=residuals)
    return CoherentSolution(fit, lock, priors, residuals)


def _converge(series: list[Series], motion: Motion, priors: Priors, scales: Floats | None = None) -> Step:
    for _ in range(8):
        result = step(series, motion, priors, scales)
        motion = result.motion
        if not abs(result.motion.cycles[3]) < 1e4:
            raise Undecided("the fit did not converge")
        # The error left after a step goes as its square.
        if result.size < 0.3:
            break
    return result


def _first_fit(series: list[Series], motion: Motion, offset: float) -> tuple[Motion, Priors]:
    """Loose priors and added noise make the basin wide. The fit also shows how wide the polhode is."""
    result = _converge(series, motion, Priors(0.5, _TYPICAL_DAMPING, offset, noise_floor=3e-3))
    if result.chi2[0] > _MAX_EXCESS_NOISE:
        raise Undecided(_MISFIT)
    rung = round(math.log(np.clip(_sin_gamma(series, result), *_SIN_GAMMA_RANGE), _GAMMA_RUNG)) + 1
    priors = Priors(_GAMMA_RUNG**rung, 0.0, offset)
    rigid = _converge(series, result.motion, replace(priors, noise_floor=3e-3))
    # Added noise hides a weak damping, which the evidence finds later; this only saves the long climb.
    if np.mean(np.abs(rigid.residuals_v[0]) ** 2) > 10 * np.mean(np.abs(result.residuals_v[0]) ** 2):
        return result.motion, replace(priors, damping=_TYPICAL_DAMPING)
    return rigid.motion, priors


def _sin_gamma(series: list[Series], result: Step) -> float:
    each = [sin_gamma_from(max(v, 0), one.n) for one, v in zip(series, result.sideband_variance, strict=False)]
    return float(np.median(each))


def _choose_priors(series: list[Series], motion: Motion, priors: Priors) -> tuple[Step, Priors]:
    """Climb the ladders of damping and of sin γ while the evidence rises."""
    best = _converge(series, motion, priors)
    # Excess noise must not be taken for damping. It shows between neighbours, where a drift does not.
    scales = np.array([_white_chi2(one, r) for one, r in zip(series, best.residuals_v, strict=True)])
    scales = np.where(scales < 1.5, 1, np.minimum(scales, _MAX_EXCESS_NOISE))
    if (scales > 1).any():
        best = _converge(series, best.motion, priors, scales)
    tried = {_rungs(priors)}
    improved = True
    while improved:
        improved = False
        for neighbour in _neighbours(priors, float(np.median(best.chi2))):
            if _rungs(neighbour) in tried:
                continue
            tried.add(_rungs(neighbour))
            trial = step(series, best.motion, neighbour, scales)
            # Damping must be 3000 times likelier to be believed; otherwise any clear gain will do.
            needed = 8 if neighbour.damping and not priors.damping else 1
            # Looser priors always gain a little on data that do not fit at all. That is not worth following.
            needed += 0.1 * len(series[0].time_s) * np.sum(np.maximum(best.chi2 - 2, 0))
            if trial.cost < best.cost - needed:
                best = _converge(series, trial.motion, neighbour, scales) if trial.size > 100 else trial
                priors, improved = neighbour, True
                break
    return best, priors


def _white_chi2(series: Series, residual_v: Complexes) -> float:
    """From the median step between residuals, which is ln 2 of the mean for complex Gaussian noise."""
    steps = np.abs(np.diff(residual_v)) ** 2 / (series.variance_v2[1:] + series.variance_v2[:-1])
    return float(np.median(steps)) / math.log(2)


def _is_noise(series: Series, residual_v: Complexes) -> bool:
    chi2 = float(np.mean(np.abs(residual_v) ** 2 / series.variance_v2))
    return chi2 < _MAX_CHI2 * min(max(_white_chi2(series, residual_v), 1), _MAX_EXCESS_NOISE)


def _rungs(priors: Priors) -> tuple[int, float]:
    return round(math.log(priors.sin_gamma, _GAMMA_RUNG)), priors.damping


def _neighbours(priors: Priors, chi2: float) -> list[Priors]:
    (rung, damping), (least, most) = _rungs(priors), _DAMPING_RANGE
    if damping:
        dampings = [d for d in (damping * _DAMPING_RUNG, damping / _DAMPING_RUNG) if least <= d <= most]
        dampings += [0.0] * (damping <= 8 * least)
    else:
        dampings = [_TYPICAL_DAMPING / 4] * (chi2 > 1.5) + [4 * least, 64 * least]
    sines = [_GAMMA_RUNG**r for r in (rung + 1, rung - 1) if _SIN_GAMMA_RANGE[0] <= _GAMMA_RUNG**r <= 1.2]
    by_gamma = [replace(priors, sin_gamma=sine) for sine in sines]
    by_damping = [replace(priors, damping=d) for d in dampings]
    return by_damping + by_gamma if damping or chi2 > 1.5 else by_gamma + by_damping


def _without_outliers(series: list[Series], result: Step) -> list[Series] | None:
    """The series without a few wild stretches; None if there are none. Many are a misfit and stay."""
    chi2 = np.array([np.abs(r) ** 2 / one.variance_v2 for one, r in zip(series, result.residuals_v, strict=True)])
    wild = (chi2 > _OUTLIER_CHI2 * np.maximum(chi2.mean(axis=1, keepdims=True), 1)).any(axis=0)
    return [one[~wild] for one in series] if 0 < wild.mean() <= _MAX_OUTLIER_PART else None


def _report(rough: Fit, result: Step, wander_s: float, chi2: float) -> Fit:
    half_s, cycles = result.motion.half_span_s, result.motion.cycles

    def combination(*weights: float) -> tuple[float, float]:
        vector = np.array(weights)
        return float(vector @ cycles), math.sqrt(max(vector @ result.covariance @ vector, 0))

    frequency_hz, sigma_hz = (value / half_s for value in combination(1, 2, 3, 0, 0, 0))
    polhode_hz, polhode_sigma_hz = (value / half_s for value in combination(0, 0, 0, 1, 2, 3))
    slope, slope_sigma = combination(0, 2, 0, 0, 0, 0)
    # The decay is the mean over the span. Its error covers the difference from the decay at the end.
    slope_sigma = math.hypot(slope_sigma, *combination(0, 0, 6, 0, 0, 0))
    # A clock error of this rms bends the phase about as a parabola of that height would.
    wander_cycles = wander_s * frequency_hz
    return replace(
        rough,
        frequency_hz=frequency_hz,
        frequency_sigma_hz=math.hypot(sigma_hz, 2 * wander_cycles / half_s),
        decay_rate_hz_per_s=-slope / half_s**2,
        decay_rate_sigma_hz_per_s=math.hypot(slope_sigma, 2 * wander_cycles) / half_s**2,
        polhode_frequency_hz=polhode_hz,
        polhode_frequency_sigma_hz=polhode_sigma_hz,
        residual_rms_v=float(np.sqrt(np.mean(np.abs(result.residuals_v[0]) ** 2))),
        reduced_chi2=chi2,
    )
