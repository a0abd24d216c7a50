"""f_z at every new stretch: the timing model, run forward as a Kalman filter against the last fit's template.

The state is how far the phase, the frequency and its slope are from the fit's forecast. If the stretches stop agreeing
with it, something has stepped. The filter then forgets its state and measures all three again. A result is `ok`
only while the stretches rule out a step of 80 nHz that is more than five minutes old, and a smaller one, down to
30 nHz, that has had as much longer to show.
"""

import math
from typing import NamedTuple

import numpy as np

from ground_station.estimators.coherent.outcome import COULD_HIDE_A_STEP, Timing
from ground_station.estimators.coherent.tracking import measure
from ground_station.estimators.numerics import TINY
from ground_station.estimators.results import MAX_SIGMA_HZ, Points
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.model import LOW
from ground_station.estimators.timing.model import Order
from ground_station.estimators.timing.walks import wander_mean_square
from protocol.instrument import DAY_S, ORBIT_S, Bools, Complexes, Floats, Ints

CHANGED = "the phase has just departed from its model"
IMPRECISE = "the last fit is too imprecise, or too old"
UNLIKE = "this stretch does not fit the last fit's waveform"
_SHARED_BY = 30  # the template errs smoothly, so this many frames see much the same error, and each counts it so often
_UNLIKE_CHI2 = 30.0  # of what a stretch leaves after its own phase and gain; noise gives 2
_START_CYCLES = 1e-5  # the fit knows the phase at its end to a few millionths of a turn
_MEMORY_S = 3 * 3600  # about how long an error in the template's drift keeps its direction
_LONGEST_REACH_S = 6 * 3600  # past the fit, for a damped template; its drift is then forecast too poorly
_OUTLIER_SIGMAS = 6.0  # of one innovation; Gaussian noise passes this twice in 10⁹
_OUTLIERS_IN_A_ROW = 3  # fewer are bad stretches, and not a step
_DEPARTURE_SIGMAS = 5.5  # of a step's fitted size; a lower threshold would find smaller steps, and more false ones
_RESPONSE_STEP_HZ = 80e-9  # no result is `ok` and wrong by such a step for more than 300 s of data
_LEAST_STEP_HZ = 30e-9  # the paper's accuracy; a step that is too recent to show may leave this much
_RESPONSE_S = 290.0  # a frame less, since a step lies between two stretches
_RULED_OUT = -5.0  # a log likelihood ratio; a real step falls below it less than once in a thousand, at worst
_FOLLOWED_SIGMAS = 3.0  # a step that leaves the frequency within this of the truth does no more harm
_WATCHED_S = 1500.0  # of data; a step that takes longer to show is small enough for the filter to follow
_EACH_ORDER = np.eye(3)
_AFTER_A_STEP = np.diag(np.square([1.0, 1e-2, 1e-9]))  # cycles, Hz and Hz/s: as good as unknown


class Stretches(NamedTuple):
    """What the filter needs of usable stretches, of either kind."""

    time_s: Floats
    value_v: Complexes  # a column for each low harmonic
    variance_v2: Floats  # of the complex values

    @classmethod
    def of(cls, harmonics: Harmonics) -> "Stretches":
        variance_v2 = 2 * (harmonics.variance_v2 + harmonics.line_variance_v2)
        return cls(harmonics.time_s, harmonics.amplitude_v[:, :LOW], variance_v2[:, :LOW])

    def only(self, rows: Bools | Ints | slice) -> "Stretches":
        return Stretches(self.time_s[rows], self.value_v[rows], self.variance_v2[rows])


class _Onsets:
    """A matched filter for a step of each order at each recent stretch (a generalised likelihood ratio test)."""

    def __init__(self) -> None:
        self._errors = np.zeros((3, 0))  # what a step of size 1 would by now have left in the filter's state
        self._age_s = np.zeros(0)  # in time with data, and a gap counts as the response time
        self._match, self._information = np.zeros((2, 0))  # the step's fitted size is their ratio

    def add(self, age_s: float = 0.0) -> None:
        self._errors = np.concatenate([self._errors, _EACH_ORDER], axis=1)
        self._age_s = np.append(self._age_s, age_s)
        self._match, self._information = (np.append(one, [0.0] * 3) for one in (self._match, self._information))

    def predict(self, onward: Floats, step_s: float) -> None:
        self._errors = onward @ self._errors
        self._age_s += min(step_s, _RESPONSE_S)

    def update(self, innovation: float, variance: float, gain: Floats) -> None:
        cycles = self._errors[0]
        self._match += cycles * (innovation / variance)
        self._information += cycles**2 / variance
        self._errors = self._errors - gain[:, None] * cycles

    def shows_a_step(self) -> bool:
        return bool((self._match**2 > _DEPARTURE_SIGMAS**2 * self._information).any())

    def could_hide_a_step(self, sigma_hz: float) -> bool:
        """Say whether a step in frequency that is past the response time may be spoiling a result.

        Forget the old onsets at which none can.
        """
        rows = slice(Order.FREQUENCY, None, 3)
        match, information, error = self._match[rows], self._information[rows], self._errors[1, rows]
        least_hz = np.maximum(_RESPONSE_STEP_HZ * _RESPONSE_S / np.maximum(self._age_s, _RESPONSE_S), _LEAST_STEP_HZ)
        likeliest_hz = np.clip(np.abs(match) / (information + TINY), least_hz, _RESPONSE_STEP_HZ)
        log_ratio = likeliest_hz * np.abs(match) - likeliest_hz**2 / 2 * information
        harmful = (log_ratio > _RULED_OUT) & (likeliest_hz * np.abs(error) > _FOLLOWED_SIGMAS * sigma_hz)
        could_hide = bool((harmful & (self._age_s >= _RESPONSE_S)).any())
        kept = harmful | (self._age_s < _WATCHED_S)
        self._age_s, kept = self._age_s[kept], kept.repeat(3)
        self._errors, self._match, self._information = self._errors[:, kept], self._match[kept], self._information[kept]
        return could_hide


class SpinFilter:
    def __init__(self, timing: Timing) -> None:
        self._timing, self.time_s = timing, timing.last_kept_s
        if timing.sees_steps_promptly:  # if not, the template may have taken up a step in these stretches
            self.time_s = min(self.time_s, timing.vouched_s)  # so as to watch for one in the fit's last minutes
        fitted, forecast = timing.lock, timing.forecast.model.lock
        slope_hz_per_s = forecast.decay_rate_hz_per_s - fitted.decay_rate_hz_per_s
        self._state = np.array([0.0, fitted.frequency_hz - forecast.frequency_hz, slope_hz_per_s])
        self._covariance = np.zeros((3, 3))
        self._covariance[0, 0], self._covariance[1:, 1:] = _START_CYCLES**2, timing.covariance
        self._clock_per_s = timing.walk.value / DAY_S
        self._torque_per_s = timing.walk.rate / DAY_S**3 + timing.covariance[0, 0] / _MEMORY_S
        # A wander of angular frequency ω changes the frequency as ω², and keeps its direction for 1/ω.
        self._torque_per_s += wander_mean_square(timing.walk, derivative=1.5)
        self._wander_hz2 = wander_mean_square(timing.walk, derivative=1)
        self._reach_s = min(timing.model.span_s / 2, _LONGEST_REACH_S) if timing.model.damping else math.inf
        self._onsets, self._outlier_count, self._has_stepped = _Onsets(), 0, False
        self._onsets.add(_RESPONSE_S)  # the fit may have missed a step just before

    def follow(self, stretches: Stretches) -> Points:
        """Return f_z at each of these stretches. They must be in order of time, and after those already followed."""
        since_s = stretches.time_s - self._timing.end_s
        model_v, model_variance_v2 = self._timing.forecast.at(since_s)
        noise_v2 = stretches.variance_v2 * self._timing.noise_scale
        # An error above the noise is at polhode phases that have hardly been seen, and keeps its course for longer.
        shared_by = _SHARED_BY * np.sqrt(1 + model_variance_v2 / noise_v2)
        weight = 1 / (noise_v2 + shared_by * model_variance_v2)
        offsets = measure(2 * np.arange(LOW) + 1, stretches.value_v, model_v, weight)
        unlike = np.sum(weight * np.abs(offsets.leftover_v) ** 2, axis=1) > _UNLIKE_CHI2

        columns = stretches.time_s, offsets.cycles, offsets.cycles_variance, unlike
        rows = zip(*(column.tolist() for column in columns), strict=True)
        offsets_hz, variances_hz2, reasons = zip(*(self._step(*row) for row in rows), strict=True)
        sigma_hz = np.sqrt(variances_hz2)
        frequency_hz = self._timing.forecast.model.spin.rate_at(since_s) + offsets_hz
        return Points(stretches.time_s, frequency_hz, sigma_hz, list(reasons))

    def _step(self, time_s: float, cycles: float, variance: float, unlike: bool) -> tuple[float, float, str | None]:
        self._predict(time_s - self.time_s)
        self.time_s = time_s
        if not unlike:
            self._take(cycles, variance)
        self._onsets.add()
        reason = UNLIKE if unlike else CHANGED if self._outlier_count else None
        age_s = time_s - self._timing.end_s
        # The filter takes the clock's smooth wander for spin, so that adds to its error.
        variance_hz2 = max(float(self._covariance[1, 1]), self._inherited_hz2(age_s)) + self._wander_hz2
        if not reason and variance_hz2 > MAX_SIGMA_HZ**2:
            reason = CHANGED if self._has_stepped else IMPRECISE
        fit_could_hide_one = self._timing.end_s - self._timing.vouched_s > ORBIT_S  # it is then in the template
        if self._onsets.could_hide_a_step(math.sqrt(variance_hz2)) or fit_could_hide_one:
            reason = reason or COULD_HIDE_A_STEP
        return float(self._state[1]), variance_hz2, reason or (IMPRECISE if age_s > self._reach_s else None)

    def _inherited_hz2(self, age_s: float) -> float:
        """Return the fit's own variance in frequency at this age. It is in the template, so no stretch can undo it."""
        (frequency, both), (_, slope) = self._timing.covariance.tolist()
        return float(max(frequency, frequency + 2 * both * age_s + slope * age_s**2))

    def _predict(self, step_s: float) -> None:
        """Advance the state, with a random walk in the phase from the clock and one in the frequency from torque."""
        onward = np.array([[1, step_s, step_s**2 / 2], [0, 1, step_s], [0, 0, 1]])
        torque = self._torque_per_s * step_s
        added = [
            [self._clock_per_s * step_s + torque * step_s**2 / 3, torque * step_s / 2, 0],
            [torque * step_s / 2, torque, 0],
            [0, 0, 0],
        ]
        self._state, self._covariance = onward @ self._state, onward @ self._covariance @ onward.T + added
        self._onsets.predict(onward, step_s)

    def _innovation(self, cycles: float) -> float:
        return (cycles - float(self._state[0]) + 0.5) % 1 - 0.5

    def _take(self, cycles: float, variance: float) -> None:
        """Use a stretch, unless it is an outlier. If it shows a step, forget the state and begin again from it."""
        is_outlier = self._innovation(cycles) ** 2 > _OUTLIER_SIGMAS**2 * (self._covariance[0, 0] + variance)
        self._outlier_count = self._outlier_count + 1 if is_outlier else 0
        if not is_outlier:
            self._update(cycles, variance)
        if self._outlier_count >= _OUTLIERS_IN_A_ROW or self._onsets.shows_a_step():
            self._covariance, self._onsets = _AFTER_A_STEP.copy(), _Onsets()
            self._outlier_count, self._has_stepped = 0, True
            self._update(cycles, variance)

    def _update(self, cycles: float, variance: float) -> None:
        innovation, innovation_variance = self._innovation(cycles), self._covariance[0, 0] + variance
        gain = self._covariance[0] / innovation_variance
        self._state = self._state + gain * innovation
        self._onsets.update(innovation, innovation_variance, gain)
        # Joseph's form, which stays positive when a stretch is 10⁹ times more precise than the state.
        kept = np.eye(3) - np.outer(gain, [1, 0, 0])
        self._covariance = kept @ self._covariance @ kept.T + variance * np.outer(gain, gain)
