"""Steps that no one fit spans: those in a long gap, and those that broke the lock."""

import math
from typing import NamedTuple

from ground_station.estimators.coherent.outcome import MARGIN_S, Timing
from ground_station.estimators.results import Change, Fit
from protocol.instrument import DAY_S

_DETECTION_SIGMAS = 6.0  # about the threshold for a step inside a fit


class SpinState(NamedTuple):
    """The frequency and its decay at one mission time, and how fast a torque makes the frequency walk."""

    time_s: float
    frequency_hz: float
    frequency_sigma_hz: float
    decay_rate_hz_per_s: float
    decay_rate_sigma_hz_per_s: float
    torque_hz2_per_s: float

    @classmethod
    def at_the_end(cls, fit: Fit, timing: Timing) -> "SpinState":
        # The fit may be dated before a step that it has found, which must not be found again across a gap.
        time_s = max([fit.time_s, *(change.latest_s for change in timing.changes)])
        lock, sigma_hz = timing.lock_at(time_s)
        decay = lock.decay_rate_hz_per_s, fit.decay_rate_sigma_hz_per_s or 0.0
        sigma_hz = max(sigma_hz, fit.frequency_sigma_hz)
        return cls(time_s, lock.frequency_hz, sigma_hz, *decay, timing.walk.rate / DAY_S**3)

    @classmethod
    def at_the_start(cls, timing: Timing) -> "SpinState":
        start_s = timing.end_s - timing.model.span_s
        lock, sigma_hz = timing.lock_at(start_s)
        step_sigmas = [change.size_sigma for change in timing.changes if change.kind == "decay_step"]
        decay = lock.decay_rate_hz_per_s, math.hypot(math.sqrt(timing.covariance[1, 1]), *step_sigmas)
        return cls(start_s, lock.frequency_hz, sigma_hz, *decay, timing.walk.rate / DAY_S**3)

    def carried_to(self, time_s: float) -> tuple[float, float]:
        """Return the frequency at another time, and its variance, if nothing steps in between."""
        elapsed_s = time_s - self.time_s
        sigma_hz = self.frequency_sigma_hz + self.decay_rate_sigma_hz_per_s * abs(elapsed_s)
        variance_hz2 = sigma_hz**2 + self.torque_hz2_per_s * abs(elapsed_s)
        return self.frequency_hz - self.decay_rate_hz_per_s * elapsed_s, variance_hz2


def steps_between(before: SpinState, after: SpinState) -> list[Change]:
    """Find the steps that it takes to join two fits."""
    interval_s = before.time_s - MARGIN_S, after.time_s + MARGIN_S
    half_s = (after.time_s - before.time_s) / 2
    (early_hz, early_hz2), (late_hz, late_hz2) = (one.carried_to(before.time_s + half_s) for one in (before, after))
    step_hz, sigma_hz = late_hz - early_hz, math.sqrt(early_hz2 + late_hz2)
    decay_step = after.decay_rate_hz_per_s - before.decay_rate_hz_per_s
    decay_sigma = math.hypot(before.decay_rate_sigma_hz_per_s, after.decay_rate_sigma_hz_per_s)
    # A step in the decay, at some unknown time in between, accounts for up to this much.
    from_decay_hz = abs(decay_step) * half_s
    steps = []
    if abs(decay_step) > _DETECTION_SIGMAS * decay_sigma:
        steps.append(Change("decay_step", *interval_s, decay_step, decay_sigma))
    if abs(step_hz) > from_decay_hz + _DETECTION_SIGMAS * sigma_hz:
        steps.append(Change("frequency_step", *interval_s, step_hz, math.hypot(sigma_hz, from_decay_hz / math.sqrt(3))))
    return steps
