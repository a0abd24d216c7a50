"""The fit's input: each harmonic against time, with the partners that alias onto it.

Upper harmonics alias onto the lower ones when 2200 Hz is near a multiple of the spin frequency. A stretch's merged
amplitude then holds λ times the partner's amplitude, or times its conjugate, and λ is known from the stretch's model.
Over a day the partner turns at another rate, so the fit can give it a template of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators.assumptions import odd_harmonics_over_noise
from ground_station.estimators.numerics import power_v2
from ground_station.estimators.series import LONGEST_BRIDGE_S, Series, merge
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.model import LOW, ODD, TONE_COUNT, StretchModel, overlapping
from ground_station.estimators.stretches.readings import by_model
from protocol.instrument import Bools, Complexes, Floats, Ints

_TONE_MARGIN = 10  # the tone's error is taken as this much larger, so that it decides only what the signal cannot
_TONE_WINDOW = 3  # stretches; their median drops an outlier
_WITHOUT_TONE = 0.1  # if the tone is missing or overlapped, the gain is taken as steady to within this
_UNLEARNT_LINE = 1e-3  # of the harmonic: the prior for a line in a merged amplitude, from which none was taken out
_ORDERS = np.concatenate([ODD, -ODD])  # a negative order is that harmonic's conjugate
_WORTH_FITTING = 0.3  # a partner's leak, in variance, over the noise; a weaker one counts as noise, to save columns
_MAX_PARTNERS = 6  # the next is more than a hundred harmonics up


class Tone(NamedTuple):
    """One of the rotor's harmonics, as it shows in a measured one."""

    order: int  # negative for a conjugate
    response: Complexes
    power_v2: float  # as expected; the data give that of the measured harmonic itself
    slope_v2: float  # of its change for each radian that the whole pattern turns


@dataclass(frozen=True)
class Harmonic:
    series: Series
    rows: Ints  # its stretches among all
    source: Ints  # 0 for a frame and 1 for a snapshot
    tones: tuple[Tone, ...]  # itself first

    @property
    def column(self) -> int:
        return self.series.n // 2

    @property
    def variance_v2(self) -> Floats:
        return self.series.variance_v2


class GainByTone(NamedTuple):
    """ln g by the calibration tone, up to a constant.

    The signal gives the gain thirty times better, but not its part that repeats with the polhode or comes with a flux
    change. The tone holds those parts still.
    """

    log_gain: Floats
    weight: Floats


@dataclass(frozen=True)
class Data:
    time_s: Floats
    harmonics: Sequence[Harmonic]
    series: list[Series]  # each stretch's own best values, in which a partner is noise
    tone: GainByTone

    @property
    def span_s(self) -> float:
        return abs(float(self.time_s[0]))

    @property
    def sources(self) -> Ints:
        return self.harmonics[0].source

    @property
    def low(self) -> "Data":
        return replace(self, harmonics=self.harmonics[:LOW])

    def beside(self, instants_s: Sequence[float]) -> Bools:
        """Mark the stretch on each side of each instant."""
        return np.isin(np.arange(len(self.time_s)), np.add.outer(np.searchsorted(self.time_s, instants_s), [-1, 0]))


def gather(frames: Harmonics, snapshots: Harmonics, end_s: float) -> Data:
    sources = [source for source in (frames, snapshots) if len(source)]
    merged = merge(sources, end_s)
    time_s = merged[0].time_s
    order = np.argsort(np.concatenate([source.time_s for source in sources]), kind="stable")
    source_of = np.repeat([0, 1], [len(frames), len(snapshots)])[order]
    harmonics, slopes_v2 = [], [series.n**2 * float(np.mean(power_v2(series.value_v))) for series in merged]
    for column, series in enumerate(merged):
        rows = np.flatnonzero(np.array([column < len(source.n) for source in (frames, snapshots)])[source_of])
        # A low harmonic can be weak by chance, and a fluxon's move then changes it as much as the others.
        slope_v2 = max(slopes_v2[column], float(np.mean(slopes_v2[:LOW])) if column < LOW else 0.0)
        own = Tone(series.n, np.ones(len(rows), complex), slopes_v2[column] / series.n**2, slope_v2)
        harmonic = Harmonic(series, rows, source_of[rows], (own,))
        # In the upper harmonics a partner stays noise, since the snapshots are too few to fit both.
        if column < LOW and overlapping(_seen_hz(sources[0])).any():
            harmonic = _with_partners(harmonic, sources, column, order)
        harmonics.append(harmonic)
    return Data(time_s, harmonics, merged, _gain_by_tone(sources, order))


def _gain_by_tone(sources: list[Harmonics], order: Ints) -> GainByTone:
    tone_v = np.concatenate([source.calibration_v for source in sources])[order]
    variance = np.concatenate([source.calibration_variance_v2 for source in sources])[order] / power_v2(tone_v + 0j)
    variance *= _TONE_MARGIN**2
    if np.median(variance) > _WITHOUT_TONE**2:
        return GainByTone(np.zeros(len(order)), np.full(len(order), _WITHOUT_TONE**-2))
    log_gain = median_filter(np.log(power_v2(tone_v + 0j)) / 2, _TONE_WINDOW, mode="mirror")
    return GainByTone(log_gain, np.full(len(order), 1 / np.median(variance)))


def _with_partners(harmonic: Harmonic, sources: list[Harmonics], column: int, order: Ints) -> Harmonic:
    each = [_leaks_into(source, column) for source in sources]
    leaks = _Leaks(*(np.concatenate(parts)[order] for parts in zip(*each, strict=True)))
    series, partners = harmonic.series, _partners_of(column, leaks)
    if not len(partners):
        return harmonic
    tones = [harmonic.tones[0]._replace(response=leaks.response[:, column])]
    for partner in partners.tolist():
        expected_v2 = float(np.mean(leaks.expected_v[:, partner] ** 2))
        partner_n = int(_ORDERS[partner])
        tones.append(Tone(partner_n, leaks.response[:, partner], expected_v2, partner_n**2 * expected_v2))
    unfitted_v2 = np.delete(leaks.leak_v2, [column, *partners], axis=1).sum(axis=1)
    value_v = np.concatenate([source.merged_v[:, column] for source in sources])[order]
    line_v = np.concatenate([source.line_phasor[:, column] for source in sources])[order] * _UNLEARNT_LINE
    lines_v = line_v * np.median(np.abs(value_v)) * (harmonic.source == np.unique(harmonic.source)[:, None])
    merged = replace(
        series,
        value_v=value_v,
        variance_v2=leaks.noise_v2 + unfitted_v2,
        lines_v=lines_v,
        mean_square_s2=leaks.mean_square_s2,
    )
    return replace(harmonic, series=merged, tones=tuple(tones))


class _Leaks(NamedTuple):
    """The leaks into one merged amplitude, with a row for each stretch and a column for each of `_ORDERS`."""

    response: Complexes  # λ, with the roll that unrolling leaves in it
    expected_v: Floats  # each order's amplitude, by the priors
    noise_v2: Floats  # of the complex value; from noise, and from tones that are no odd harmonic
    mean_square_s2: Floats

    @property
    def leak_v2(self) -> Floats:
        return np.asarray(np.abs(self.response * self.expected_v) ** 2)


def _leaks_into(harmonics: Harmonics, column: int) -> _Leaks:
    count, n, seen_hz = len(harmonics), int(harmonics.n[column]), _seen_hz(harmonics)
    leaks = _Leaks(np.empty((count, len(_ORDERS)), complex), np.empty((count, len(_ORDERS))), *np.empty((2, count)))
    for model, rows in by_model(harmonics.model):
        # The stretch's variance has a part that follows the noise, and a part that follows the signal's level.
        leak_v2 = harmonics.leak_variance_v2[rows, column]
        level_v2 = leak_v2 / model.leak_variance[column]
        noise_v2 = (harmonics.variance_v2[rows, column] - leak_v2) / (model.variance - model.leak_variance)[column]
        leaks.mean_square_s2[rows] = model.merged_mean_square_s2
        leaks.response[rows] = _response(model, column, seen_hz)
        leaks.expected_v[rows] = np.outer(np.sqrt(level_v2), odd_harmonics_over_noise(np.abs(_ORDERS), seen_hz))
        leaks.noise_v2[rows] = 2 * (noise_v2 * model.merged.noise_variance[column] + level_v2 * _others(model, column))
    leaks.response[:] *= np.exp(1j * np.outer(harmonics.roll_rad, n - _ORDERS))
    return leaks


def _partners_of(column: int, leaks: _Leaks) -> Ints:
    """Return the columns of `leaks` that are worth a template of their own."""
    strength = np.mean(leaks.leak_v2 / leaks.noise_v2[:, None], axis=0)
    strength[column] = 0
    strongest = np.argsort(-strength)[:_MAX_PARTNERS]
    return np.asarray(strongest[strength[strongest] > _WORTH_FITTING])


def _seen_hz(harmonics: Harmonics) -> float:
    """Return the spin less the roll, corrected by the turn between neighbours, since partners bias each stretch's."""
    rough_hz, step_s = float(np.median(harmonics.mean_frequency_hz)), np.diff(harmonics.time_s)
    first_v = harmonics.merged_v[:, 0]
    turned = (first_v[1:] * first_v[:-1].conj() * np.exp(-2j * np.pi * rough_hz * step_s))[step_s <= LONGEST_BRIDGE_S]
    if len(turned):
        rough_hz += float(np.angle(turned.sum())) / (2 * np.pi * float(np.median(step_s[step_s <= LONGEST_BRIDGE_S])))
    return rough_hz - float(np.median(harmonics.roll_rate_hz))


def _response(model: StretchModel, column: int, seen_hz: float) -> Complexes:
    """Return the merged amplitude's response λ to each order.

    One that is off the model's reference by ω has a slope of iω, and shrinks by ω²⟨τ²⟩/2.
    """
    output = model.merged.response[2 * column] + 1j * model.merged.response[2 * column + 1]
    # A real-linear map of z is a·z + b·z*.
    direct, conjugate = (output[0::2] - 1j * output[1::2]) / 2, (output[0::2] + 1j * output[1::2]) / 2
    amplitudes, slopes = slice(len(ODD)), slice(TONE_COUNT, None)
    of_amplitude, of_slope = (np.concatenate([direct[part], conjugate[part]]) for part in (amplitudes, slopes))
    omega = 2 * np.pi * _ORDERS * (seen_hz - model.reference_hz)
    return np.asarray(of_amplitude * (1 - omega**2 * model.merged_mean_square_s2 / 2) + of_slope * 1j * omega)


def _others(model: StretchModel, column: int) -> float:
    """Return the variance that even harmonics and the calibration tone leak into one part, for a unit signal."""
    others = slice(2 * len(ODD), 2 * TONE_COUNT)
    return float(np.sum((model.merged.response[2 * column : 2 * column + 2, others] * model.sizes[others]) ** 2)) / 2
