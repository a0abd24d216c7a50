"""What a settled fit says: the spin at its end with an honest error, and what happened during it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ground_station.estimators.acquisition import Lock
from ground_station.estimators.coherent import flux
from ground_station.estimators.coherent.data import LOW
from ground_station.estimators.coherent.forecast import Forecast
from ground_station.estimators.coherent.model import Model
from ground_station.estimators.coherent.placing import Measured
from ground_station.estimators.coherent.rounds import (
    GAIN_ORDERS,
    SPIN_ORDERS,
    Explained,
    Round,
    Solved,
)
from ground_station.estimators.coherent.weights import mean_chi2, normalised
from ground_station.estimators.results import Change, Fit
from ground_station.estimators.timing.course import Order
from ground_station.estimators.timing.posterior import FoundStep, trend_and_steps
from ground_station.estimators.timing.walks import Walk
from protocol.instrument import DAY_S, SAMPLE_RATE_HZ, STRETCH_SAMPLES, Complexes, Floats

# The priors take each sideband's drift as independent, but all come from one flux pattern. Over 40 simulated
# rotors that made the errors from damping this many times the formal ones; the benchmark checks it on others.
_SHARED_DRIFT = 2.0
_HALF_STRETCH_S = STRETCH_SAMPLES / SAMPLE_RATE_HZ / 2
_BIN_S = 180  # a day is then a few hundred points


@dataclass(frozen=True)
class Timing:
    """All that later fits and the other stages take from this one. The model's times count from `end_s`."""

    end_s: float
    last_kept_s: float  # any stretch after this was wild, and may be the first after a step
    model: Model
    lock: Lock
    covariance: Floats  # of the frequency and its slope
    walk: Walk  # of the phase, as large as the data allow
    changes: tuple[Change, ...]  # in mission time
    forecast: Forecast
    noise_scale: Floats  # each low harmonic's variance over the stated one

    @property
    def frequency_sigma_hz(self) -> float:
        return math.sqrt(self.covariance[0, 0])

    def covers(self, time_s: float) -> bool:
        return self.end_s - self.model.span_s <= time_s <= self.end_s

    def lock_at(self, time_s: float) -> tuple[Lock, float]:
        """At an earlier mission time, and the frequency's sigma there. A torque's walk since then counts as error."""
        back_s = time_s - self.end_s
        since = [step for step in self.model.spin.steps if step.time_s > back_s]
        from_steps_hz = self.model.spin.steps_rate_at(np.array([back_s]))
        lock = self.lock.after(back_s)
        decay_hz_per_s = lock.decay_rate_hz_per_s + sum(step.size for step in since if step.order == Order.BEND)
        variance_hz2 = np.array([1, back_s]) @ self.covariance @ [1, back_s] - self.walk.rate * back_s / DAY_S**3
        variance_hz2 += sum(c.size_sigma**2 for c in self.changes if c.kind == "frequency_step" and c.latest_s > time_s)
        frequency_hz = lock.frequency_hz + float(from_steps_hz[0])
        return Lock(frequency_hz, decay_hz_per_s, lock.polhode_frequency_hz), math.sqrt(variance_hz2)

    def departure_cycles(self, time_s: Floats) -> Floats:
        """The phase at these mission times, less the present frequency and decay."""
        return self.model.spin.steps_at(time_s - self.end_s) + self.model.spin.unexplained_at(time_s - self.end_s)


class Residuals(NamedTuple):
    """For plots, at each stretch."""

    time_s: Floats
    first_harmonic_v: Complexes
    timing_cycles: Floats  # the phase, less the present frequency and decay
    steps_cycles: Floats  # the part of that which the steps explain
    gain: Floats  # over the present one, less 1

    def binned_timing(self) -> tuple[Floats, Floats]:
        """The mean time and timing residual in each few minutes."""
        _, bins, counts = np.unique(self.time_s // _BIN_S, return_inverse=True, return_counts=True)
        return np.bincount(bins, self.time_s) / counts, np.bincount(bins, self.timing_cycles) / counts


def timing_of(last: Round, end_s: float) -> Timing:
    trend, steps = trend_and_steps(last.spin.evidence, last.spin.steps, SPIN_ORDERS)
    covariance = trend.covariance[1:, 1:].copy()
    if last.model.priors.damping:
        # With no walk, what is left of the error is the damping's.
        covariance += (_SHARED_DRIFT**2 - 1) * last.spin.levels.covariance(slice(1))[0, 1:3, 1:3]
    changes = [*(_spin_change(last, found) for found in steps), *_gain_changes(last), *_flux_changes(last)]
    changes = [c._replace(earliest_s=end_s + c.earliest_s, latest_s=end_s + min(c.latest_s, 0)) for c in changes]
    return Timing(
        end_s=end_s,
        last_kept_s=end_s + float(last.solved.data.time_s[last.solved.weights.kept][-1]),
        model=last.model,
        lock=Lock(float(trend.values[1]), -float(trend.values[2]), last.model.lock.polhode_frequency_hz),
        covariance=covariance,
        walk=last.spin.evidence.mean_walk(last.spin.levels),
        changes=tuple(sorted(changes, key=lambda change: change.latest_s)),
        # At the model after the last step. A damped template takes up an error in frequency, and would pass it on.
        forecast=Forecast.of(Solved.at(last.solved.data.low, last.model, last.solved.weights)),
        noise_scale=np.array([scale.mean() for scale in last.solved.weights.scales[:LOW]]),
    )


def fit_of(rough: Fit, last: Round, timing: Timing) -> Fit:
    """At the last stretch that is not wild, since a wild one may be the first after a step."""
    solved, kept = last.solved, last.solved.weights.kept
    back_s, half_s = timing.last_kept_s - timing.end_s, solved.data.span_s / 2
    # The decay is the mean since its last step. Its error covers the difference from the decay at the end.
    from_cubic = 6 * math.hypot(last.model.spin.coefficients[-1], last.model.spin.terms.cubic_size) / half_s**2
    slopes = np.array([1, 2, 3]) / half_s
    polhode_sigma_hz = math.sqrt(slopes @ last.polhode_covariance @ slopes)
    low = zip(solved.data.harmonics[:LOW], solved.templates, strict=False)
    return replace(
        rough,
        time_s=rough.time_s + back_s,
        span_s=solved.data.span_s + back_s,
        data_count=len(solved.data.time_s),
        frequency_hz=timing.lock.after(back_s).frequency_hz,
        frequency_sigma_hz=timing.frequency_sigma_hz,
        decay_rate_hz_per_s=timing.lock.decay_rate_hz_per_s,
        decay_rate_sigma_hz_per_s=math.hypot(math.sqrt(timing.covariance[1, 1]), from_cubic),
        polhode_frequency_hz=timing.lock.polhode_frequency_hz,
        polhode_frequency_sigma_hz=polhode_sigma_hz * (_SHARED_DRIFT if last.model.priors.damping else 1),
        residual_rms_v=math.sqrt(mean_chi2(solved.templates[0].residual_v[kept])),
        reduced_chi2=float(np.mean([mean_chi2(normalised(*pair)[kept]) for pair in low])),
    )


def residuals_of(last: Round, end_s: float) -> Residuals:
    solved, kept = last.solved, last.solved.weights.kept
    time_s, spin = solved.data.time_s[kept], solved.model.spin
    steps = spin.steps_at(time_s)
    return Residuals(
        end_s + time_s,
        solved.templates[0].residual_v[kept],
        steps + spin.unexplained_at(time_s) + solved.offsets.cycles[kept],
        steps,
        np.expm1(solved.model.gain.at(time_s) + solved.offsets.log_gain[kept]),
    )


def _spin_change(last: Round, found: FoundStep) -> Change:
    step, sigma, earliest_s, latest_s, certainty = found
    earliest_s, latest_s = earliest_s - _HALF_STRETCH_S, latest_s + _HALF_STRETCH_S
    if step.order == Order.KINK:
        return Change("frequency_step", earliest_s, latest_s, step.size, sigma, certainty)
    if step.order == Order.BEND:
        return Change("decay_step", earliest_s, latest_s, -step.size, sigma, certainty)
    earliest_s, latest_s = _interval_s(found, last.spin, last.solved.phases)
    return Change("phase_step", earliest_s, latest_s, step.size - round(step.size), sigma, certainty)


def _gain_changes(last: Round) -> list[Change]:
    changes = []
    for found in trend_and_steps(last.gain.evidence, last.gain.steps, GAIN_ORDERS)[1] if last.gain.steps else []:
        (earliest_s, latest_s), ratio = (
            _interval_s(found, last.gain, last.solved.gains),
            math.exp(found.step.size),
        )
        changes.append(Change("gain_step", earliest_s, latest_s, ratio - 1, ratio * found.size_sigma))
    return changes


def _flux_changes(last: Round) -> list[Change]:
    return [
        Change("flux_change", change.earliest_s, change.latest_s, *flux.relative_size(last.solved, number))
        for number, change in enumerate(last.solved.model.flux_changes)
    ]


def _interval_s(found: FoundStep, explained: Explained, own: Measured) -> tuple[float, float]:
    """Of a jump: among the stretches nearby, and among the knots further off. It may fall inside a stretch."""
    _, earliest_s, latest_s = explained.place_of(found.step, own)
    knots_s = explained.evidence.knots_s
    if found.earliest_s < earliest_s:
        earliest_s = float(knots_s[np.searchsorted(knots_s, found.earliest_s) - 1])
    if found.latest_s > latest_s:
        latest_s = float(knots_s[np.searchsorted(knots_s, found.latest_s)])
    return earliest_s - _HALF_STRETCH_S, latest_s + _HALF_STRETCH_S
