"""A forecast of the stretches, from the last fit or from acquisition. Tracked through the data, it starts a search."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators.acquisition.lock import lock_on, mean_offset
from ground_station.estimators.acquisition.period import SHORTEST_PERIOD_S, find_period
from ground_station.estimators.coherent.checks import STEADY_CHI2
from ground_station.estimators.coherent.data import Data
from ground_station.estimators.coherent.linearised import Trial
from ground_station.estimators.coherent.model import Model, Priors
from ground_station.estimators.coherent.noise import Noise, find_outliers, unit_scales
from ground_station.estimators.coherent.priors import first_priors
from ground_station.estimators.coherent.template import Solved, Template
from ground_station.estimators.coherent.tracking import find_breaks, measure, unwrapped
from ground_station.estimators.plain import PlainComplexes, PlainFloats
from ground_station.estimators.results import NO_REPEAT, Misfit, Undecided
from ground_station.estimators.series import Series, rough_frequency
from ground_station.estimators.stretches.model import LOW
from ground_station.estimators.timing.model import TimingModel
from protocol.instrument import Bools, Complexes, Floats

_PHASES = np.arange(64) / 64  # the template's error is tabulated at these; it is smoother than the template
# As parts of the span. A large step spoils any part that it falls in, so there are several, and the latest come first.
_PARTS = ((0, 1), (1 / 2, 1), (0, 1 / 2), (1 / 4, 3 / 4), (2 / 3, 1), (1 / 3, 2 / 3), (0, 1 / 3), (5 / 6, 1))
_ROUGH_NOISE = 3e-3  # of the signal, added to the noise, so that a rough template stays smooth
_MAX_ROUGH_LEFTOVER = 0.15  # of the signal; a template at the right period leaves a few percent at most
_MAX_NARROW_LEFTOVER = 0.03  # left by a polhode of about a degree; a wider one is no sinusoid
_WIDE_SIN_GAMMA = 0.7  # for the rough template; the polhode's width is not yet known, and too narrow a prior misfits
_SIN_GAMMA_PER_SWING = 2.0  # over the swing as a part of the signal; a usual pattern gives about a half
_FAINT_CHI2 = 50.0  # for each stretch; with too wide a prior, a fainter polhode is pulled to the orbit's period
_NO_POLHODE = Priors(sin_gamma=1e-5, damping_per_day=0.0, mean_offset=0.0)
_NOISE_SIGMAS = 3  # a leftover or an offset within this is taken for noise
_MOST_TRACKING_SIGMA_CYCLES = 0.02  # a stretch that the forecast knows less well is at a new polhode phase
_TRACKING_WINDOW = 5  # stretches; their median is followed


@dataclass(frozen=True)
class Shape:
    """One harmonic's template, with all the flux changes in it."""

    n: int
    lowest: int
    sidebands_v: PlainComplexes  # a column for each power of x
    variance_v2: PlainFloats  # at each of `_PHASES`, at the end of the fit and half a span later


@dataclass(frozen=True)
class Forecast:
    model: Model
    shapes: tuple[Shape, ...]

    @classmethod
    def of(cls, solved: Solved) -> "Forecast":
        return cls(solved.model, tuple(_shape(template) for template in solved.templates[:LOW]))

    def at(self, time_s: Floats) -> tuple[Complexes, Floats]:
        """Return the low harmonics and their variances, with a row for each time from the end of the fit."""
        spin, polhode, x = self.model.spin.fraction_at(time_s), self.model.polhode(time_s), self.model.x(time_s)
        gain = np.exp(self.model.gain.at(time_s))
        values_v, variances_v2 = [], []
        for shape in self.shapes:
            sidebands_v = shape.sidebands_v
            waves = np.exp(2j * np.pi * np.outer(polhode, shape.lowest + np.arange(len(sidebands_v))))
            template_v = np.sum(waves @ sidebands_v * x[:, None] ** np.arange(sidebands_v.shape[1]), axis=1)
            values_v.append(gain * template_v * np.exp(2j * np.pi * shape.n * spin))
            now_v2, later_v2 = (np.interp(polhode, _PHASES, row, period=1) for row in shape.variance_v2)
            variances_v2.append(now_v2 + np.maximum(later_v2 - now_v2, 0) * (x - 1) ** 2)
        return np.array(values_v).T, np.array(variances_v2).T


def _shape(template: Template) -> Shape:
    own = [pair for pair in zip(template.blocks, template.sidebands_v, strict=True) if pair[0].order == template.n]
    lowest, highest = min(block.lowest for block, _ in own), max(int(block.sidebands[-1]) for block, _ in own)
    sidebands_v = np.zeros((highest + 1 - lowest, 1 + max(block.power_of_x for block, _ in own)), complex)
    for block, values_v in own:
        sidebands_v[block.sidebands - lowest, block.power_of_x] += values_v

    def variance_v2(x: float) -> Floats:
        columns = [
            np.exp(2j * np.pi * np.outer(block.sidebands, _PHASES))
            * (x**block.power_of_x if block.order == template.n else 0)
            for block in template.blocks
        ]
        return template.variance_v2(np.vstack(columns))

    return Shape(template.n, lowest, sidebands_v, np.array([variance_v2(1.0), variance_v2(2.0)]))


def acquired(data: Data, period_hint_s: float | None = None) -> Iterator[Trial | Undecided]:
    """Yield a start from each part of the data in turn, or why that part gives none."""
    for first, last in _PARTS:
        first_s, last_s = (first - 1) * data.span_s, (last - 1) * data.span_s
        series = [one[(one.time_s >= first_s) & (one.time_s <= last_s)] for one in data.series]
        series = [one for one in series if len(one.time_s) > 1]
        try:
            if not series:
                raise Undecided(NO_REPEAT)
            inside = (data.time_s >= first_s) & (data.time_s <= last_s)
            carrier = None if period_hint_s else _carrier(data, series, inside)
            if carrier and carrier.swing.chi2 < STEADY_CHI2:
                yield tracked(Trial(data, carrier.model, carrier.noise), Forecast.of(carrier), 0.0, -np.inf)
                continue
            period_s = period_hint_s or (carrier and carrier.swing.period_s) or find_period(series)
            lock = lock_on(series, period_s, rough_frequency(series)[0])
            priors = Priors(_WIDE_SIN_GAMMA, 0.0, mean_offset(series, lock).value)
            rough = _rough(data, Model.steady(lock, data.span_s, priors), inside)
            sin_gamma = rough.sin_gamma
            if carrier and carrier.swing.chi2 < _FAINT_CHI2 * np.count_nonzero(inside):
                sin_gamma = min(sin_gamma, _most_sin_gamma(carrier))
            model = rough.model.with_priors(first_priors(sin_gamma, priors.mean_offset))
            yield tracked(Trial(data, model, rough.noise), Forecast.of(rough), 0.0, -np.inf)
        except Undecided as doubt:
            yield doubt


def _carrier(data: Data, series: list[Series], inside: Bools) -> Solved | None:
    """Solve for a waveform with no polhode, if that roughly fits. Any lag is a period of such a waveform."""
    try:
        lock = replace(lock_on(series, SHORTEST_PERIOD_S, rough_frequency(series)[0]), polhode_frequency_hz=0.0)
        return _rough(data, Model.steady(lock, data.span_s, _NO_POLHODE), inside, _MAX_NARROW_LEFTOVER)
    except Undecided:
        return None


def _most_sin_gamma(carrier: Solved) -> float:
    """Bound γ by the swing in the shape. The rough template's sidebands also hold any swing in the gain."""
    signal_chi2 = sum(one.tones[0].power_v2 * np.sum(carrier.kept / one.variance_v2) for one in carrier.data.harmonics)
    return _SIN_GAMMA_PER_SWING * float(np.sqrt(carrier.swing.chi2 / signal_chi2))


def _rough(data: Data, model: Model, inside: Bools, max_leftover: float = _MAX_ROUGH_LEFTOVER) -> Solved:
    """Solve for smooth templates on one part of the data, and require that they roughly fit it."""
    scales = unit_scales()
    for one in data.harmonics:
        scales[one.column] += (_ROUGH_NOISE * one.series.n) ** 2 * one.tones[0].power_v2 / np.median(one.variance_v2)
    solved = Solved.at(data.low, model, Noise(scales, np.zeros(len(inside), bool)), inside)
    leftover_v2 = np.median(np.sum(np.abs(solved.offsets.leftover_v[inside]) ** 2, axis=1))
    signal_v2 = sum(one.tones[0].power_v2 for one in solved.data.harmonics)
    noise_v2 = sum(np.median(one.variance_v2) for one in solved.data.harmonics)
    if leftover_v2 > max_leftover**2 * signal_v2 + _NOISE_SIGMAS**2 * noise_v2:
        raise Misfit
    return solved


def tracked(start: Trial, forecast: Forecast, elapsed_s: float, from_s: float) -> Trial:
    """Measure the stretches after `from_s` against a forecast that is `elapsed_s` old, and move the model to them."""
    data, model, noise, *_ = start
    new = data.time_s > from_s
    time_s, low = data.time_s[new], data.low.harmonics
    n = np.array([one.series.n for one in low])
    model_v, model_variance_v2 = forecast.at(time_s + elapsed_s)
    value_v = np.column_stack([one.series.value_v[new] for one in low])
    variance_v2 = np.column_stack([1 / noise.weight(one)[new] for one in low])
    unspin = np.exp(-2j * np.pi * np.outer(forecast.model.spin.fraction_at(time_s + elapsed_s), n))
    residuals_v = (value_v - model_v) * unspin
    outliers = noise.outliers.copy()
    outliers[new] = find_outliers(data.sources[new], residuals_v / np.sqrt(variance_v2))
    sound = ~outliers[new]
    start = start._replace(breaks_s=tuple(find_breaks(time_s[sound], residuals_v[sound], variance_v2[sound])))

    offsets = measure(n, value_v, model_v, weight := 1 / (variance_v2 + model_variance_v2))
    # An aliased partner or a flux change moves the offsets as much as it leaves over.
    doubt = np.maximum(median_filter(np.sum(np.abs(offsets.leftover_v) ** 2 * weight, axis=1), _TRACKING_WINDOW), 1)
    if (seen := sound & (offsets.cycles_variance < _MOST_TRACKING_SIGMA_CYCLES**2)).any():
        cycles = unwrapped(time_s[seen], offsets.cycles[seen])
        knots_s = start.knots_s(~outliers & ~data.beside(start.breaks_s))
        model = replace(
            model,
            spin=_following(model.spin, knots_s, time_s[seen], cycles, (doubt * offsets.cycles_variance)[seen]),
            gain=_following(
                model.gain, knots_s, time_s[seen], offsets.log_gain[seen], (doubt * offsets.log_gain_variance)[seen]
            ),
        )
    return start._replace(model=model, noise=replace(noise, outliers=outliers))


def _following(
    timing_model: TimingModel, knots_s: Floats, time_s: Floats, offsets: Floats, variances: Floats
) -> TimingModel:
    """Add the offsets to the walk, where they are clear of their errors."""
    steady = median_filter(offsets, _TRACKING_WINDOW, mode="nearest")
    clear = np.where(steady**2 > _NOISE_SIGMAS**2 * variances, steady, 0.0)
    return replace(
        timing_model, knots_s=knots_s, walk=timing_model.walk_at(knots_s) + np.interp(knots_s, time_s, clear)
    )
