"""What a finished fit says: the spin at its end with an honest error, and what happened during it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ground_station.estimators.coherent import flux
from ground_station.estimators.coherent.forecast import Forecast
from ground_station.estimators.coherent.linearised import Linearised
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.noise import mean_chi2
from ground_station.estimators.coherent.template import Solved
from ground_station.estimators.plain import PlainFloats
from ground_station.estimators.results import MAX_SIGMA_HZ, Change, Fit, Lock
from ground_station.estimators.stretches.model import LOW
from ground_station.estimators.timing.model import Order
from ground_station.estimators.timing.posterior import FoundStep, trend_and_steps
from ground_station.estimators.timing.steps import scan, unseen_rate_sigmas
from ground_station.estimators.timing.walks import SPACING_S, Walk
from protocol.instrument import DAY_S, ORBIT_S, SAMPLE_RATE_HZ, STRETCH_SAMPLES, Bools, Complexes, Floats

COULD_HIDE_A_STEP = "the newest data are too few, too noisy or at new polhode phases, and could hide a step"
# The priors take each sideband's drift as independent, but all come from one flux pattern. Over 40 simulated
# rotors that made the errors from damping this many times the formal ones; the benchmark checks it on others.
_SHARED_DRIFT = 2.0
_STRETCH_S = STRETCH_SAMPLES / SAMPLE_RATE_HZ
_HIDDEN_STEP_HZ = 5e-9  # a step of the paper's 30 nHz is then six sigmas, which the search finds
_TIME_TO_SHOW_S = 1800.0  # a smaller step that is older than this belongs in the error bar
_SURE_OF_THE_KIND = 0.99  # below this, a step in the phase or the decay may be one in the frequency
_LAST_KNOT_S = 1.1 * SPACING_S  # knots lie on stretches, so they are not quite evenly spaced
_RECENT_S = 6 * 3600  # an older step has had time to be measured
_SAME_PHASE_LAPS = 0.125  # a step in a gap between stretches is dated no better
_MORE_ECHOES = 2  # a rival with up to this many more steps is not ruled out, since like steps may have one cause
_LARGEST_ECHO_HZ = 64e-9  # a larger step's kink is usually too sharp for the template to take up
_BIN_S = 180  # a day is then a few hundred points
MARGIN_S = 120.0  # the stretches next to a step may lie on either side of it, or be left out


@dataclass(frozen=True)
class Timing:
    """All that later fits and the other stages take from this one. The model's times count from `end_s`."""

    end_s: float
    last_kept_s: float  # any stretch after this was left out, and may be the first after a step
    model: Model
    lock: Lock
    covariance: PlainFloats  # of the frequency and its slope
    walk: Walk  # of the phase, as large as the data allow
    changes: tuple[Change, ...]  # in mission time
    forecast: Forecast
    noise_scale: PlainFloats  # each low harmonic's variance over the stated one
    vouched_s: float = math.inf  # a step of 30 nHz before this would have shown; a state of format 3 does not say

    @property
    def frequency_sigma_hz(self) -> float:
        return math.sqrt(self.covariance[0, 0])

    @property
    def sees_steps_promptly(self) -> bool:
        """Whether it vouches for its last knot but one, which is the best that a fit can do."""
        return self.end_s - self.vouched_s <= _LAST_KNOT_S

    def covers(self, time_s: float) -> bool:
        return self.end_s - self.model.span_s <= time_s <= self.end_s

    def lock_at(self, time_s: float) -> tuple[Lock, float]:
        """Return the lock at an earlier mission time, and the frequency's sigma, which counts the walk since then."""
        back_s = time_s - self.end_s
        since = [step for step in self.model.spin.steps if step.time_s > back_s]
        from_steps_hz = self.model.spin.steps_rate_at(np.array([back_s]))
        lock = self.lock.after(back_s)
        decay_hz_per_s = lock.decay_rate_hz_per_s + sum(step.size for step in since if step.order == Order.DECAY)
        variance_hz2 = np.array([1, back_s]) @ self.covariance @ [1, back_s] - self.walk.rate * back_s / DAY_S**3
        variance_hz2 += sum(c.size_sigma**2 for c in self.changes if c.kind == "frequency_step" and c.latest_s > time_s)
        frequency_hz = lock.frequency_hz + float(from_steps_hz[0])
        return Lock(frequency_hz, decay_hz_per_s, lock.polhode_frequency_hz), math.sqrt(variance_hz2)

    def last_vouched_s(self, time_s: float) -> float:
        """Return the last time, up to this one, at which no step could hide and none that was found may lie."""
        time_s = min(time_s, self.vouched_s, self.last_kept_s)
        for change in sorted(self.changes, key=lambda change: -change.earliest_s):
            may_be_in_frequency = change.kind == "frequency_step" or change.certainty < _SURE_OF_THE_KIND
            if may_be_in_frequency and change.earliest_s - MARGIN_S < time_s < change.latest_s + MARGIN_S:
                time_s = change.earliest_s - MARGIN_S
        return time_s

    def is_clear_of_phase_steps(self, time_s: Floats) -> Bools:
        """Mark the times that are clear of phase and gain steps.

        A stretch beside one may lie on either side of it, and one after the last kept stretch may follow one.
        """
        clear = time_s <= self.last_kept_s
        for change in self.changes:
            if change.kind in ("phase_step", "gain_step"):
                clear &= (time_s <= change.earliest_s + _STRETCH_S) | (time_s >= change.latest_s - _STRETCH_S)
        return clear


class Residuals(NamedTuple):
    """The residuals and the fitted timing at each stretch, for plots."""

    time_s: Floats
    first_harmonic_v: Complexes
    timing_cycles: Floats  # the phase, less the present frequency and decay
    steps_cycles: Floats  # the part of that which the steps explain
    gain: Floats  # over the present one, less 1

    def binned_timing(self) -> tuple[Floats, Floats]:
        """Return the mean time and timing residual in each bin of a few minutes."""
        _, bins, counts = np.unique(self.time_s // _BIN_S, return_inverse=True, return_counts=True)
        return np.bincount(bins, self.time_s) / counts, np.bincount(bins, self.timing_cycles) / counts


def timing_of(last: Linearised, model: Model, end_s: float) -> Timing:
    trend, steps = trend_and_steps(last.spin.evidence, last.spin.steps, last.spin.orders)
    covariance = trend.covariance[1:, 1:].copy()
    if model.damping:
        # With no walk, what is left of the error is the damping's.
        covariance += (_SHARED_DRIFT**2 - 1) * last.spin.levels.covariance(slice(1))[0, 1:3, 1:3]
    if not model.has_polhode:
        covariance += _unfitted_polhode_chi2(last.after) * last.spin.levels.covariance(slice(1))[0, 1:3, 1:3]
    if model.has_polhode:
        covariance[0, 0] += echo_variance_hz2(model)
    changes = [*map(_spin_change, steps), *_gain_changes(last), *_flux_changes(last.after, model)]
    changes = [c._replace(earliest_s=end_s + c.earliest_s, latest_s=end_s + min(c.latest_s, 0)) for c in changes]
    noise = last.solved.noise
    return Timing(
        end_s=end_s,
        last_kept_s=end_s + float(last.data.time_s[last.kept][-1]),
        model=model,
        lock=Lock(float(trend.values[1]), -float(trend.values[2]), model.lock.polhode_frequency_hz),
        covariance=covariance,
        walk=last.spin.evidence.mean_walk(last.spin.levels),
        changes=tuple(sorted(changes, key=lambda change: change.latest_s)),
        forecast=Forecast.of(last.after),
        noise_scale=noise.scales[:LOW, np.unique(last.data.sources)].max(axis=1),
        vouched_s=end_s + _vouched_s(last),
    )


def echo_variance_hz2(model: Model) -> float:
    """Return what the frequency's variance gains from steps that could as well be their echoes.

    The template can take up a step in every lap. So like steps in some laps look the same as opposite steps in all the
    others, with a frequency that differs by up to half a step. That rival must lie within four sigmas.
    """
    laps_per_s, variance_hz2 = model.lock.polhode_frequency_hz, 0.0
    steps = [step for step in model.spin.steps if step.order == Order.FREQUENCY]
    for step in steps:
        apart_laps = [(one.time_s - step.time_s) * laps_per_s for one in steps if one.size * step.size > 0]
        alike = sum(abs(laps - round(laps)) < _SAME_PHASE_LAPS for laps in apart_laps)
        before, after = int((model.span_s + step.time_s) * laps_per_s), int(-step.time_s * laps_per_s)
        # Steps that the data begin with are the echoes of a run that begins later, however long it lasts.
        begins_the_data = before < alike and model.span_s < DAY_S - ORBIT_S
        if alike and (begins_the_data or 1 + before + after - alike <= alike + _MORE_ECHOES):
            variance_hz2 += (min(abs(step.size), _LARGEST_ECHO_HZ) / 8) ** 2 / alike
    return variance_hz2


def _vouched_s(last: Linearised) -> float:
    """Return the last time before which a step of 30 nHz would have shown, counted from the end.

    A step hides if few data follow it, or if they are at polhode phases that the template sees for the first time.
    """
    steps = scan(last.spin.evidence, last.spin.steps, last.spin.orders)
    tried = steps.order == Order.FREQUENCY
    # The phase is straight between two knots, so the scan overstates how well a step after the last but one shows.
    could_hide = (steps.unseen_variance > _HIDDEN_STEP_HZ**2) | (steps.time_s > last.knots_s[-2])
    first_s = steps.time_s[tried & could_hide].min(initial=0)
    return float(steps.time_s[tried & (steps.time_s < first_s)].max(initial=last.knots_s[0]))


def _unfitted_polhode_chi2(solved: Solved) -> float:
    """Bound what a polhode too faint or too slow to be fitted does to the phase, by what it does to the shape.

    Such a misfit moves no estimate by more than √χ² of its sigma. The shape shows less of it when one harmonic
    outweighs the others, since the phase then follows that one.
    """
    *others, strongest = sorted(
        one.series.n**2 * one.tones[0].power_v2 / np.median(one.variance_v2) for one in solved.data.low.harmonics
    )
    return float(solved.swing.chi2 / 2 * (1 + strongest / sum(others)))


def fit_of(rough: Fit, last: Linearised, timing: Timing) -> Fit:
    """Report the spin at the latest time for which the data vouch."""
    solved, kept, half_s = last.after, last.kept, last.data.span_s / 2
    # The decay is the mean since its last step. Its error covers the difference from the decay at the end.
    from_cubic = 6 * math.hypot(last.model.spin.coefficients[-1], last.model.spin.terms.cubic_size) / half_s**2
    low = zip(solved.data.harmonics[:LOW], solved.templates, strict=False)
    fit = replace(
        rough,
        span_s=solved.data.span_s,
        data_count=len(solved.data.time_s),
        decay_rate_sigma_hz_per_s=math.hypot(math.sqrt(timing.covariance[1, 1]), from_cubic),
        polhode_frequency_hz=timing.lock.polhode_frequency_hz if last.model.has_polhode else None,
        polhode_frequency_sigma_hz=_polhode_sigma_hz(last) if last.model.has_polhode else None,
        residual_rms_v=math.sqrt(mean_chi2(solved.templates[0].residual_v[kept])),
        reduced_chi2=float(
            np.mean([mean_chi2((t.residual_v * t.gain / np.sqrt(h.variance_v2))[kept]) for h, t in low])
        ),
    )
    time_s = timing.last_vouched_s(timing.end_s)
    lesser_hz, pull_hz = _from_hidden_steps_hz(last, time_s - timing.end_s)
    # A real rotor that has stepped within the day may well have done so again.
    fit = _dated(fit, timing, time_s, lesser_hz if timing.model.damping and timing.changes else 0.0)
    is_ok = fit.frequency_sigma_hz <= MAX_SIGMA_HZ and pull_hz <= _HIDDEN_STEP_HZ and time_s > timing.end_s - ORBIT_S
    return fit if is_ok else unvouched(fit, timing, _from_hidden_steps_hz(last, 0.0)[0])


def unvouched(fit: Fit, timing: Timing, hidden_hz: float = 0.0) -> Fit:
    """Move the fit to the end of its data, where it is provisional."""
    if timing.frequency_sigma_hz > MAX_SIGMA_HZ:
        return replace(_dated(fit, timing, timing.last_kept_s, 0.0), reason=_why_imprecise(timing))
    return replace(_dated(fit, timing, timing.last_kept_s, hidden_hz), reason=COULD_HIDE_A_STEP)


def _dated(fit: Fit, timing: Timing, time_s: float, hidden_hz: float) -> Fit:
    lock, sigma_hz = timing.lock_at(time_s)
    return replace(
        fit,
        time_s=time_s,
        span_s=fit.span_s + time_s - fit.time_s,
        frequency_hz=lock.frequency_hz,
        frequency_sigma_hz=math.hypot(sigma_hz, hidden_hz),
        decay_rate_hz_per_s=lock.decay_rate_hz_per_s,
    )


def _polhode_sigma_hz(last: Linearised) -> float:
    """Return the error of f_p. The gain's last step came after the polhode's, and would move a faint one again."""
    slopes, count = np.array([1, 2, 3]) * 2 / last.data.span_s, len(last.knots_s)
    by_pull = slopes @ last.polhode.covariance
    undone_hz = by_pull @ last.information[2 * count :, count : 2 * count] @ last.gain.change
    formal_hz = math.sqrt(by_pull @ slopes) * (_SHARED_DRIFT if last.model.damping else 1)
    return math.hypot(formal_hz, 2 * undone_hz)  # each further step would be about half the one before


def _why_imprecise(timing: Timing) -> str:
    if timing.changes and timing.end_s - timing.changes[-1].latest_s < _RECENT_S:
        latest = timing.changes[-1]
        return f"too few data follow the {latest.kind.replace('_', ' ')} at {latest.latest_s / 3600:.2f} h"
    return "the phase wanders too much, or too few polhode phases have been seen twice"


def _from_hidden_steps_hz(last: Linearised, back_s: float) -> tuple[float, float]:
    """Return the most that a hidden step adds to the frequency's sigma then: one well before it, and one after it."""
    of_the_phase = last.spin.evidence, last.spin.steps, last.spin.orders
    time_s, sigma_hz = scan(*of_the_phase).time_s, unseen_rate_sigmas(*of_the_phase, back_s)
    before, after = time_s < back_s - _TIME_TO_SHOW_S, time_s > back_s
    return float(sigma_hz[before].max(initial=0)), float(sigma_hz[after].max(initial=0))


def residuals_of(solved: Solved, end_s: float) -> Residuals:
    kept = solved.kept
    time_s, spin = solved.data.time_s[kept], solved.model.spin
    steps = spin.steps_at(time_s)
    return Residuals(
        end_s + time_s,
        solved.templates[0].residual_v[kept],
        steps + spin.unexplained_at(time_s) + solved.offsets.cycles[kept],
        steps,
        np.expm1(solved.model.gain.at(time_s) + solved.offsets.log_gain[kept]),
    )


def _spin_change(found: FoundStep) -> Change:
    step, sigma, certainty = found.step, found.size_sigma, found.certainty
    if step.order == Order.FREQUENCY:
        return Change("frequency_step", *_interval_s(found), step.size, sigma, certainty)
    if step.order == Order.DECAY:
        return Change("decay_step", *_interval_s(found), -step.size, sigma, certainty)
    return Change("phase_step", *_interval_s(found), step.size - round(step.size), sigma, certainty)


def _gain_changes(last: Linearised) -> list[Change]:
    steps = trend_and_steps(last.gain.evidence, last.gain.steps, last.gain.orders)[1] if last.gain.steps else []
    ratios = [math.exp(found.step.size) for found in steps]
    return [
        Change("gain_step", *_interval_s(found), ratio - 1, ratio * found.size_sigma)
        for found, ratio in zip(steps, ratios, strict=True)
    ]


def _flux_changes(solved: Solved, model: Model) -> list[Change]:
    changes = []
    for number, c in enumerate(model.flux_changes):
        interval_s, certainty = (c.time_s - c.margins_s[0], c.time_s + c.margins_s[1]), c.is_certain or c.is_shaped
        changes.append(Change("flux_change", *interval_s, *flux.relative_size(solved, number), float(certainty)))
    return changes


def _interval_s(found: FoundStep) -> tuple[float, float]:
    """Return a step's interval, half a stretch wider each way, since stretches are dated at their middles."""
    return found.earliest_s - _STRETCH_S / 2, found.latest_s + _STRETCH_S / 2
