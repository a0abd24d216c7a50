"""The fit's input: each harmonic against time, with the partners that alias onto it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators.coherent import aliases
from ground_station.estimators.numerics import power_v2
from ground_station.estimators.series import Series, merge
from ground_station.estimators.stretches.harmonics import Harmonics
from protocol.instrument import Bools, Complexes, Floats, Ints

_TONE_MARGIN = 10  # the tone's error is taken as this much larger, so that it decides only what the signal cannot
_TONE_WINDOW = 3  # stretches; their median drops an outlier
_WITHOUT_TONE = 0.1  # if the tone is missing or overlapped, the gain is taken as steady to within this
_UNLEARNT_LINE = 1e-3  # of the harmonic: the prior for a line in a merged amplitude, from which none was taken out
LOW = 3  # harmonics 1, 3 and 5, which every stretch has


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
    SOURCES: ClassVar[int] = 2
    MOST_HARMONICS: ClassVar[int] = 26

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
        if column < LOW and aliases.may_have_partners(sources[0]):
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
    each = [aliases.leaks_into(source, column) for source in sources]
    leaks = aliases.Leaks(*(np.concatenate(parts)[order] for parts in zip(*each, strict=True)))
    series, partners = harmonic.series, aliases.partners_of(column, leaks)
    if not len(partners):
        return harmonic
    tones = [harmonic.tones[0]._replace(response=leaks.response[:, column])]
    for partner in partners.tolist():
        expected_v2 = float(np.mean(leaks.expected_v[:, partner] ** 2))
        partner_n = int(aliases.ORDERS[partner])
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
