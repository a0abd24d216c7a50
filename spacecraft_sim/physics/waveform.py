"""The analogue signal of one gyroscope at the converter's input, before noise."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from protocol.instrument import LOW_PASS_HZ, MIDDLE_SAMPLE, SAMPLE_RATE_HZ, STRETCH_SAMPLES, Complexes, Floats
from spacecraft_sim.physics.drift import Clock
from spacecraft_sim.physics.flux import HARMONICS, Fluxons
from spacecraft_sim.physics.history import Epoch, History
from spacecraft_sim.physics.rotor import Rotor
from spacecraft_sim.randomness import generator
from spacecraft_sim.scenario import Gyro, Scenario

# The harmonics change slowly, so each segment evaluates the fluxons at a few instants and interpolates.
_SEGMENT_SAMPLES = 780 * SAMPLE_RATE_HZ  # our choice: a longer one needs more nodes, a shorter one more set-ups
_HALF_SEGMENT_S = _SEGMENT_SAMPLES / SAMPLE_RATE_HZ / 2
_KEPT_EVERY = 32  # flux moves between saved patterns: trades memory against the moves that a look-up repeats
_CREST_LIMIT = 3.5  # keeps a rotor with a weak first harmonic inside the converter's range
# Sample 64a + b is row a and column b, which makes the sum over harmonics a matrix product.
_SIDE = 64
_COLUMN_S = (np.arange(_SIDE) - (_SIDE - 1) / 2) / SAMPLE_RATE_HZ
_ROW_S = _COLUMN_S * _SIDE
_ROW_TAYLOR = np.stack([np.ones(_SIDE), _ROW_S, _ROW_S**2 / 2, _ROW_S**3 / 6], axis=1)
_ROW_SLOPE_AND_VALUE = np.stack([_ROW_TAYLOR @ np.eye(4, k=1), _ROW_TAYLOR]).astype(np.float32)
_LOW = 24  # the harmonics up to the 47th, which are enough for the small corrections in `stretch`
STRETCH_S = STRETCH_SAMPLES / SAMPLE_RATE_HZ
# To first order in δ, a factor of e^{2πi n δ τ} adds δ × this × a_{k−1} to a_k.
_TAYLOR_PER_HZ = 2j * math.pi * np.outer([1, 2, 3], HARMONICS)


class Local(NamedTuple):
    """The signal near an instant: Re Σ_n (a_0 + a_1 τ + a_2 τ²/2 + a_3 τ³/6)_n e^{2πi n (turns + frequency τ)}."""

    taylor_v: Complexes
    turns: float
    frequency_hz: float


class _Segment(NamedTuple):
    centre_sample: int
    turns: float
    frequency_hz: float
    torque_hz: float  # the part of frequency_hz that is the torque's walk
    series: Floats  # Chebyshev coefficients of the harmonics and three derivatives, as real pairs
    row_phasors: Complexes
    low_row_phasors: NDArray[np.complex64]
    column_waves: Floats
    column_slopes: NDArray[np.float32]


def low_pass(frequency_hz: Floats) -> Complexes:
    """Return the response of a second-order Butterworth filter at 780 Hz. The paper gives only the frequency."""
    ratio = frequency_hz / LOW_PASS_HZ
    return np.asarray(1 / (1 - ratio**2 + 1j * math.sqrt(2) * ratio), complex)


class Waveform:
    def __init__(self, gyro: Gyro, scenario: Scenario, seed: int) -> None:
        readout = scenario.readout
        self.rotor = Rotor(gyro, *generator(seed, "rotor", gyro.number).uniform(size=2).tolist())
        self.fluxons = Fluxons(gyro.fluxon_pairs, gyro.radius_ratio, generator(seed, "fluxons", gyro.number))
        self.roll_rate_hz = 1 / readout.roll_period_s if readout.roll_period_s else 0.0
        self.history = History(gyro, self.rotor, scenario, seed)
        self.clock = Clock(readout, seed)
        self._is_unsteady = bool(gyro.torque_noise_hz or readout.clock_walk_s or readout.clock_orbit_s)
        self._flux_move_stream = partial(generator, seed, "flux_moves", gyro.number)
        self._kept_fluxons = [self.fluxons]
        self.fluxons_after = lru_cache(maxsize=2)(self._move_fluxons)

        lap = self.rotor.attitude(np.arange(64) / 64 / gyro.polhode_frequency_hz)
        harmonics = self.fluxons.harmonics(lap.gamma_rad, lap.polhode_angle_rad)
        peak = np.abs((harmonics @ _odd_powers(np.linspace(0, math.pi, 128)).T).real).max()
        first = math.sqrt(np.mean(np.abs(harmonics[:, 0]) ** 2))
        self.scale_v = gyro.signal_v * min(1 / first, _CREST_LIMIT / float(peak))

        # Degree l of the flux pattern reaches l·sin γ cycles a polhode period, and about 260 degrees matter.
        reach = 260 * math.sin(lap.gamma_rad.max()) / math.sqrt(1 - gyro.q2)
        count = math.ceil(2 * math.pi * reach * gyro.polhode_frequency_hz * _HALF_SEGMENT_S) + 5
        self._degrees = np.arange(count)
        self._nodes = chebyshev.chebpts1(count)
        derivative = np.zeros((count, count))
        derivative[:-1] = chebyshev.chebder(np.eye(count)) / _HALF_SEGMENT_S
        fit = np.linalg.inv(chebyshev.chebvander(self._nodes, count - 1))
        self._fit = np.stack([np.linalg.matrix_power(derivative, order) @ fit for order in range(4)])
        self._segment = lru_cache(maxsize=4)(self._make_segment)

    def amend(self, scenario: Scenario) -> None:
        """Take up this scenario's events."""
        self.history.amend(scenario)
        del self._kept_fluxons[len(self.history.flux_moves_rad) // _KEPT_EVERY + 1 :]
        self.fluxons_after.cache_clear()
        self._segment.cache_clear()

    def roll_turns(self, sample: float) -> float:
        return self.roll_rate_hz * sample / SAMPLE_RATE_HZ % 1

    def seen_hz(self, sample: int) -> float:
        """Return the spin frequency as the rolling pick-up loop sees it, without the polhode."""
        time_s = sample / SAMPLE_RATE_HZ
        added_hz = self.history.epoch_at(time_s).added_hz(time_s) + self.history.torque_hz.at(time_s)
        return self.rotor.c1_hz - self.rotor.c2_hz_per_s * sample / SAMPLE_RATE_HZ - self.roll_rate_hz + added_hz

    def near(self, sample: float, span_s: float = STRETCH_S) -> Local:
        """Return the filtered signal about a sample, without roll, and with the clock's walk straight over `span_s`."""
        segment = self._segment(int(sample // _SEGMENT_SAMPLES), self.history.epoch_at(sample / SAMPLE_RATE_HZ))
        return self._local(segment, sample, span_s)

    def stretch(self, start_sample: int, epoch: Epoch | None = None) -> tuple[Floats, NDArray[np.float32]]:
        """Return a stretch's signal in V and its rate in V/s, all in one epoch: by default that of its start."""
        middle = start_sample + MIDDLE_SAMPLE
        epoch = epoch or self.history.epoch_at(start_sample / SAMPLE_RATE_HZ)
        segment = self._segment(int(middle // _SEGMENT_SAMPLES), epoch)
        local = self._local(segment, middle, STRETCH_S)
        turns = local.turns - self.roll_turns(start_sample) - self.roll_rate_hz * MIDDLE_SAMPLE / SAMPLE_RATE_HZ
        taylor = local.taylor_v * np.exp(2j * math.pi * turns * HARMONICS)
        rows = (_ROW_TAYLOR @ taylor.view(float)).view(complex)
        rows *= segment.row_phasors
        volts = rows.view(float) @ segment.column_waves
        # The change within a row and the rate are small corrections: the low harmonics in single precision do.
        small = (_ROW_SLOPE_AND_VALUE @ taylor[:, :_LOW].astype(np.complex64).view(np.float32)).view(np.complex64)
        small *= segment.low_row_phasors
        within_row, rate = small.view(np.float32) @ segment.column_slopes
        volts += within_row
        return volts.reshape(STRETCH_SAMPLES), rate.reshape(STRETCH_SAMPLES)

    def _local(self, segment: _Segment, sample: float, span_s: float) -> Local:
        offset_s = (sample - segment.centre_sample) / SAMPLE_RATE_HZ
        polynomials = np.cos(self._degrees * math.acos(offset_s / _HALF_SEGMENT_S))
        taylor_v = (polynomials @ segment.series).view(complex)
        turns = segment.turns + segment.frequency_hz * offset_s
        if self._is_unsteady:
            # The walks are too rough to interpolate across a segment, so their phase and slope are added here.
            time_s = sample / SAMPLE_RATE_HZ
            torque_hz, torque_turns = self.history.torque_hz.with_integral(time_s)
            turns += torque_turns - segment.torque_hz * offset_s + segment.frequency_hz * self.clock.unstated_s(time_s)
            slope_hz = torque_hz - segment.torque_hz + segment.frequency_hz * self.clock.unstated_rate(time_s, span_s)
            taylor_v[1:] += slope_hz * _TAYLOR_PER_HZ * taylor_v[:-1]
        return Local(taylor_v, turns % 1, segment.frequency_hz)

    def _move_fluxons(self, moves: int) -> Fluxons:
        kept = min(moves // _KEPT_EVERY, len(self._kept_fluxons) - 1)
        fluxons = self._kept_fluxons[kept]
        for number in range(kept * _KEPT_EVERY, moves):
            fluxons = fluxons.moved(self.history.flux_moves_rad[number], self._flux_move_stream(number))
            if number + 1 == len(self._kept_fluxons) * _KEPT_EVERY:
                self._kept_fluxons.append(fluxons)
        return fluxons

    def _make_segment(self, number: int, epoch: Epoch) -> _Segment:
        """Build a segment as if `epoch` held throughout, so that no event falls among the interpolation's nodes."""
        centre = number * _SEGMENT_SAMPLES + _SEGMENT_SAMPLES // 2
        centre_s, offset_s = centre / SAMPLE_RATE_HZ, self._nodes * _HALF_SEGMENT_S
        torque_hz = self.history.torque_hz.at(centre_s)
        frequency_hz = self.rotor.c1_hz - self.rotor.c2_hz_per_s * centre_s + (epoch.added_hz(centre_s) + torque_hz)
        decay_hz_per_s = self.rotor.c2_hz_per_s + epoch.decay_hz_per_s
        attitude = self.rotor.attitude(centre_s + offset_s)
        clock_error_s = np.array([self.clock.wander_s.at(time_s) for time_s in (centre_s + offset_s).tolist()])
        slow_rad = attitude.extra_spin_rad % (2 * math.pi) + 2 * math.pi * (
            frequency_hz * clock_error_s - decay_hz_per_s * offset_s**2 / 2
        )
        seen_hz = frequency_hz - self.roll_rate_hz
        harmonics = self.fluxons_after(epoch.flux_moves).harmonics(attitude.gamma_rad, attitude.polhode_angle_rad)
        harmonics = harmonics * _odd_powers(slow_rad)
        harmonics *= self.scale_v * low_pass(HARMONICS.astype(float) * seen_hz)

        rows, columns = (_odd_powers(2 * math.pi * seen_hz * time_s) for time_s in (_ROW_S, _COLUMN_S))
        slopes = [columns * _COLUMN_S[:, None], columns * (2j * math.pi * seen_hz * HARMONICS)]
        return _Segment(
            centre,
            self.rotor.turns(centre) + epoch.added_turns(centre_s),
            frequency_hz,
            torque_hz,
            self._fit @ np.ascontiguousarray(harmonics).view(float),
            rows,
            rows[:, :_LOW].astype(np.complex64),
            _real_part_taker(columns),
            np.stack([_real_part_taker(slope[:, :_LOW]) for slope in slopes]).astype(np.float32),
        )


def _odd_powers(phase_rad: Floats) -> Complexes:
    """Return e^{i n phase} for each harmonic n, by products, which cost a tenth of exponentials."""
    unit = np.exp(1j * phase_rad)
    factors = np.repeat((unit * unit)[:, None], len(HARMONICS), axis=1)
    factors[:, 0] = unit
    return np.cumprod(factors, axis=1)


def _real_part_taker(columns: Complexes) -> Floats:
    """Return the matrix M such that rows.view(float) @ M = Re(rows @ columns.T)."""
    return np.ascontiguousarray(columns.conj().view(float).T)
