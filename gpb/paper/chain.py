"""The paper's third algorithm, and its whole chain. C1 holds at the last snapshot, and C2 is positive when slowing."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpb.paper.stretches import fit_snapshot, interpolate, phase_difference
from ground_station.estimators.acquisition.period import require_revisits
from ground_station.estimators.nelder_mead import simplex
from ground_station.estimators.nelder_mead.j2 import DEGREES, HARMONICS, Batch
from ground_station.estimators.nelder_mead.minimum import Region, minimise, require_enough
from ground_station.estimators.numerics import is_peak
from ground_station.estimators.polhode import Motion
from ground_station.estimators.results import MAX_SIGMA_HZ, Lock
from ground_station.threads import one_thread
from protocol.errors import GpbError
from protocol.instrument import DAY_S, MIDDLE_SAMPLE, SAMPLE_RATE_HZ, Floats, middle_time_s
from protocol.recording import Recording

_REGION_HZ, _REGION_OF_DECAY = 100e-6, 0.25  # the paper's widths
_LEAST_REGION_HZ_PER_S = 2e-10  # the paper had its decay from months of data, and one day gives it less well
_GRID_HZ, _GRID_DECAYS = 1e-6, 9  # J2 has false minima about 1/span apart, in which the simplex alone would end
_TOLERANCES = (1e-9, 1e-13)  # Hz and Hz/s; the search for each l_max goes on from there
_CLEAR_RATIO = 3.0  # of the next best minimum to the best
_SWING_ORDER = 12  # of the Fourier series that takes the polhode's swing out
_MOST_L = 51


class Solution(NamedTuple):
    time_s: float
    frequency_hz: float  # f_z
    frequency_sigma_hz: float
    decay_rate_hz_per_s: float
    c1_hz: float
    c2_hz_per_s: float


class J2:
    """The cost of eq. 21 in V², on a recording's last day: what the model of eq. 17 leaves of harmonics 1 to 9.

    Call it with C1 and C2, or with arrays of them.
    """

    @one_thread()
    def __init__(self, recording: Recording, l_max: int = DEGREES[-1]) -> None:
        if l_max not in range(1, _MOST_L + 1):
            raise GpbError(f"l_max must be a whole number from 1 to {_MOST_L}, and not {l_max!r}")
        if not recording.ephemerides:
            raise GpbError("the paper's method needs an ephemeris, and the recording has none")
        time_s, self.snapshot_hz, self.harmonics_v = _fitted_snapshots(recording)
        self.end_s, self.back_s = float(time_s[-1]), time_s - time_s[-1]
        ephemeris = min(recording.ephemerides, key=lambda one: abs(one.time_s - self.end_s + DAY_S / 2))
        self.motion = Motion(ephemeris, self.end_s, -self.back_s[0])
        self._still = self.batch(Lock(0, 0, 0), l_max)
        bases = (self._still.observability.bases(n) for n in self._still.harmonics_v)
        self._bases = [np.hstack([np.zeros((len(time_s), 0)), *(new for _, new in each)]).conj() for each in bases]

    def __call__(self, c1_hz: ArrayLike, c2_hz_per_s: ArrayLike) -> Any:
        added_hz, added_hz_per_s = self.motion.added_rates
        frequency_hz, decay_hz_per_s = (
            np.add(c1_hz, added_hz)[..., None],
            np.add(c2_hz_per_s, added_hz_per_s)[..., None],
        )
        spin = np.exp(-2j * np.pi * ((frequency_hz - decay_hz_per_s * self.back_s / 2) * self.back_s % 1))  # eq. 20
        cost_v2 = 0
        for (n, measured_v), basis in zip(self._still.harmonics_v.items(), self._bases, strict=True):
            explained_v = (measured_v * spin**n) @ basis
            cost_v2 += np.vdot(measured_v, measured_v).real - np.vecdot(explained_v, explained_v).real
        return cost_v2

    def batch(self, lock: Lock, l_max: int = DEGREES[-1]) -> Batch:
        harmonics_v, phase_cycles = list(self.harmonics_v[:, HARMONICS - 1].T), self.motion.phase_cycles(self.back_s)
        return Batch(self.back_s, harmonics_v, lock, self.motion.shape, phase_cycles, l_max)


def nelder_mead(
    cost: Callable[[float, float], float], start: ArrayLike, half_widths: ArrayLike, tolerances: ArrayLike
) -> tuple[float, float]:
    """Return the minimum of `cost(x, y)` within `half_widths` of `start`, by the modified simplex of section VI C."""
    centre, limits, units = given = [np.asarray(pair, float) for pair in (start, half_widths, tolerances)]
    if {pair.shape for pair in given} != {(2,)} or not np.isfinite(given).all() or min(*limits, *units) <= 0:
        raise GpbError("start, half_widths and tolerances must be two numbers each, and the last two positive")

    def costs(points: Floats) -> Floats:
        return np.array([cost(x, y) for x, y in (centre + units * points).tolist()], float)

    x, y = centre + units * simplex.search(costs, np.zeros(2), limits / units, [])
    return float(x), float(y)


@one_thread()
def solve(recording: Recording) -> Solution:
    """Run the three algorithms in turn on a recording's last day. Raise `GpbError` if J2 has no clear minimum.

    Like the paper, it takes the spin-down as steady and the clock as right. It looks for no step.
    """
    cost = J2(recording, DEGREES[0])
    motion, polhode_hz = cost.motion, cost.motion.frequency_hz(0)
    require_revisits(cost.back_s, 1 / polhode_hz)
    added = np.array(motion.added_rates)
    best, steps = _coarse_minimum(cost, *(np.array(_start(recording, cost)) - added))
    frequency_hz, decay_hz_per_s = nelder_mead(cost, best, 2 * steps, _TOLERANCES) + added
    lock = Lock(frequency_hz, decay_hz_per_s, polhode_hz)
    # The paper's result is the mean over l_max.
    found = minimise(cost.batch(lock), np.zeros(len(HARMONICS)), Region(-cost.back_s[0] / 2), motion, np.zeros(2))
    if (sigma_hz := float(found.sigmas[0])) > MAX_SIGMA_HZ:
        raise GpbError(
            f"J2's minimum is uncertain by {sigma_hz * 1e9:.0f} nHz: the bursts revisit too few polhode phases"
        )
    rates = found.rates + np.array([lock.frequency_hz, lock.decay_rate_hz_per_s])
    return Solution(cost.end_s, float(rates[0]), sigma_hz, float(rates[1]), *(rates - added).tolist())


def _fitted_snapshots(recording: Recording) -> tuple[Floats, Floats, Any]:
    """Return the times, frequencies and harmonics of the last day's sound snapshots, with the roll put back."""
    end_sample, rows = max((one.start_sample for one in recording.snapshots), default=0), []
    for one in sorted(recording.snapshots, key=lambda snapshot: snapshot.start_sample):
        if one.start_sample > end_sample - DAY_S * SAMPLE_RATE_HZ and not one.clipped_samples:
            with suppress(GpbError):  # it has no tone
                frequency_hz, harmonics_v = fit_snapshot(one.counts)
                roll_rad = one.roll_rad + 2 * np.pi * one.roll_rate_hz * MIDDLE_SAMPLE / SAMPLE_RATE_HZ
                unrolled_v = harmonics_v * np.exp(1j * roll_rad * np.arange(1, len(harmonics_v) + 1))
                rows.append((middle_time_s(one.start_sample), frequency_hz + one.roll_rate_hz, unrolled_v))
    require_enough(len(rows))
    time_s, snapshot_hz, harmonics = map(np.array, zip(*rows, strict=True))
    return time_s, snapshot_hz, harmonics


def _start(recording: Recording, cost: J2) -> tuple[float, float]:
    """Return f_z from the snapshots, and its decay from the frames' phase differences."""
    frames = [one for one in recording.frames if middle_time_s(one.start_sample) >= cost.end_s + cost.back_s[0]]
    frames = [one for one in frames if one.window == frames[-1].window and not one.clipped_samples]
    back_s, frequency_hz = cost.back_s, cost.snapshot_hz
    if len(frames) > len(back_s):
        values = [one.values for one in frames]
        start_hz = interpolate([one.bins for one in frames], values, frames[-1].window)
        time_s, frequency_hz = phase_difference([one.start_sample for one in frames], values, start_hz)
        back_s = time_s - cost.end_s
    decay_hz_per_s = _steady_decay_hz_per_s(back_s, frequency_hz, cost.motion.phase_cycles(back_s))
    # The first harmonic can wind about zero, and so be off by f_p. The mean of them all is off by a known part of it.
    power_v2 = np.abs(cost.harmonics_v) ** 2 @ np.arange(1, cost.harmonics_v.shape[1] + 1) ** 2
    at_the_end_hz = cost.snapshot_hz + decay_hz_per_s * cost.back_s
    is_usual = np.abs(at_the_end_hz - np.median(at_the_end_hz)) < 10 * cost.motion.frequency_hz(0)
    mean_hz = np.average(at_the_end_hz, weights=power_v2 * is_usual)
    return float(mean_hz) - cost.motion.mean_offset * cost.motion.frequency_hz(0), decay_hz_per_s


def _steady_decay_hz_per_s(time_s: Floats, frequency_hz: Floats, phase_cycles: Floats) -> float:
    """Fit a line beside a Fourier series in the polhode's phase, with less weight on the swings too sharp for it."""
    series = np.exp(2j * np.pi * np.outer(phase_cycles, np.arange(_SWING_ORDER + 1))).view(float)
    design, offset_hz = np.column_stack([-time_s / DAY_S, series]), frequency_hz - np.median(frequency_hz)
    residual_hz = offset_hz
    for _ in range(5):
        weights = 1 / np.hypot(residual_hz, np.median(np.abs(residual_hz)) + 1e-9)
        terms_hz = np.linalg.lstsq(design * weights[:, None], offset_hz * weights, rcond=1e-6)[0]
        residual_hz = offset_hz - design @ terms_hz
    return float(terms_hz[0]) / DAY_S


def _coarse_minimum(cost: J2, c1_hz: float, c2_hz_per_s: float) -> tuple[Floats, Floats]:
    """Return the best point of a grid over the paper's region, and the grid's steps."""
    width_hz = min(_REGION_HZ, cost.motion.frequency_hz(0))  # J2 all but repeats itself every f_p
    c1s_hz = c1_hz + np.arange(-width_hz / 2, width_hz / 2, _GRID_HZ)
    width_hz_per_s = max(_REGION_OF_DECAY * abs(c2_hz_per_s), _LEAST_REGION_HZ_PER_S)
    c2s_hz_per_s = c2_hz_per_s + width_hz_per_s * np.linspace(-0.5, 0.5, _GRID_DECAYS)
    costs_v2 = cost(c1s_hz[:, None], c2s_hz_per_s)
    profile_v2 = costs_v2.min(axis=1)
    row = int(profile_v2.argmin())
    others_v2 = [profile_v2[k] for k in np.flatnonzero(is_peak(-profile_v2)) if abs(k - row) > 3]
    if min(others_v2, default=np.inf) < _CLEAR_RATIO * profile_v2[row] or row in (0, len(c1s_hz) - 1):
        raise GpbError("J2 has no clear minimum in the search region")
    best = np.array([c1s_hz[row], c2s_hz_per_s[costs_v2[row].argmin()]])
    return best, np.array([_GRID_HZ, width_hz_per_s / (_GRID_DECAYS - 1)])
