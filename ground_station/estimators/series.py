"""The input of the two fits: each harmonic's complex amplitude against time, from frames and snapshots."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators.results import Fit
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.model import LOW
from protocol.instrument import SAMPLE_RATE_HZ, Bools, Complexes, Floats, Ints

LONGEST_BRIDGE_S = 60.0  # joins snapshots, which come about every 40 s, by interpolation
_OUTLIER_HZ = 5e-3  # from the running median, for an outlier; no polhode moves the mean frequency this far
_LARGEST_STEP_HZ = 5e-4  # a larger one turns the phase by two cycles while the guide star is in view
_OUTLIER_SPREADS = 10  # median absolute deviations added to both limits, for noisy data: about 7σ
_LEAST_NEIGHBOURS = 10  # pairs; fewer do not show what change is usual
_USUAL_QUANTILE = 0.9  # the largest usual change, which a few outliers do not move
_FREQUENCY_WINDOW = 15  # stretches; their median follows a step in frequency, and ignores a few outliers
_LONE_JUMP = 5  # times the largest usual change; a lower limit would catch smaller outliers, and more sound stretches
_LEAST_SWING_HZ = 20e-6  # the usual rms swing, for data too short to show it


@dataclass(frozen=True)
class Series:
    """One harmonic, in order of time. Times are seconds before the end of the data, so at most 0."""

    n: int
    time_s: Floats
    value_v: Complexes
    variance_v2: Floats  # of the complex value
    frequency_hz: Floats

    mean_square_s2: Floats
    lines_v: Complexes  # a row for frames and one for snapshots: a one-sigma error in the nearest line

    def __getitem__(self, rows: Bools | Ints) -> "Series":
        return replace(self, **{field.name: getattr(self, field.name)[..., rows] for field in fields(self)[1:]})


def trusted(harmonics: Harmonics) -> Harmonics:
    """Drop the stretches that are in doubt, and the outliers in frequency or in the first harmonic."""
    harmonics = harmonics[harmonics.usable]
    if not len(harmonics):
        return harmonics
    frequency_hz = harmonics.mean_frequency_hz
    offset_hz = np.abs(frequency_hz - median_filter(frequency_hz, _FREQUENCY_WINDOW, mode="mirror"))
    harmonics = harmonics[offset_hz < _OUTLIER_HZ + _OUTLIER_SPREADS * np.median(offset_hz)]
    return harmonics[~_lone(harmonics)]


def segment_starts_s(sources: list[Harmonics]) -> Floats:
    """Find the stretches before which the frequency steps too far for the phase to be followed."""
    time_s = np.concatenate([source.time_s for source in sources])
    order = np.argsort(time_s, kind="stable")
    frequency_hz = np.concatenate([source.mean_frequency_hz for source in sources])[order]
    if len(time_s) < 2 * _FREQUENCY_WINDOW:
        return np.zeros(0)
    # One step can widen the spread of only one half.
    swing_hz = min(np.median(np.abs(half - np.median(half))) for half in np.array_split(frequency_hz, 2))
    steps_hz = np.abs(np.diff(median_filter(frequency_hz, _FREQUENCY_WINDOW, mode="mirror")))
    return np.asarray(time_s[order][1:][steps_hz > _LARGEST_STEP_HZ + _OUTLIER_SPREADS * swing_hz])


def _lone(harmonics: Harmonics) -> Bools:
    """Mark the stretches whose first harmonic follows on from neither neighbour's."""
    value_v, step_s = harmonics.amplitude_v[:, 0], np.diff(harmonics.start_sample) / SAMPLE_RATE_HZ
    if np.count_nonzero(close := step_s <= LONGEST_BRIDGE_S) < _LEAST_NEIGHBOURS:
        return np.zeros(len(harmonics), bool)
    local_hz = median_filter(harmonics.mean_frequency_hz, _FREQUENCY_WINDOW, mode="mirror")
    turned = np.exp(2j * np.pi * local_hz[1:] * step_s)
    jump_v = np.abs(value_v[1:] - value_v[:-1] * turned)
    broken = np.pad(close & (jump_v > _LONE_JUMP * np.quantile(jump_v[close], _USUAL_QUANTILE)), 1)
    joined = np.pad(close, 1) & ~broken
    return np.asarray((broken[:-1] | broken[1:]) & ~joined[:-1] & ~joined[1:])


def merge(sources: list[Harmonics], end_s: float) -> list[Series]:
    """Make a series for each harmonic that any source measured."""
    sources = [source for source in sources if len(source)]
    merged = []
    for column in range(max(len(source.n) for source in sources)):
        parts = [source for source in sources if column < len(source.n)]
        lines = [p.line_phasor[:, column] * np.sqrt(2 * p.line_variance_v2[:, column]) for p in parts]
        is_own_row = np.eye(len(parts), dtype=bool).repeat([len(p) for p in parts], axis=1)
        series = Series(
            2 * column + 1,
            np.concatenate([p.time_s - end_s for p in parts]),
            np.concatenate([p.amplitude_v[:, column] for p in parts]),
            np.concatenate([2 * p.variance_v2[:, column] for p in parts]),
            np.concatenate([p.frequency_hz[:, column] for p in parts]),
            np.concatenate([p.mean_square_s2 for p in parts]),
            np.where(is_own_row, np.concatenate(lines), 0),
        )
        merged.append(series[np.argsort(series.time_s, kind="stable")])
    return merged


def rough_frequency(series: list[Series]) -> tuple[float, float]:
    """Return a rough frequency and its one-sigma error, with no model of the polhode.

    The harmonics swing about f_z and lean to one side of it by up to a third of f_p, so the error is set by
    the size of the swing and does not average down.
    """
    low = series[:LOW]
    weights = np.concatenate([s.n**2 * np.abs(s.value_v) ** 2 / s.variance_v2 for s in low])
    frequency_hz = np.concatenate([s.frequency_hz for s in low])
    mean_hz = frequency_hz[0] + float(np.average(frequency_hz - frequency_hz[0], weights=weights))
    swing_hz = float(np.sqrt(np.average((frequency_hz - mean_hz) ** 2, weights=weights)))
    return float(mean_hz), float(np.hypot(swing_hz, _LEAST_SWING_HZ))


def rough_fit(series: list[Series], end_s: float, span_s: float, count: int) -> Fit:
    """Return what a fit reports if it gets no further."""
    frequency_hz, sigma_hz = rough_frequency(series)
    return Fit(time_s=end_s, frequency_hz=frequency_hz, frequency_sigma_hz=sigma_hz, span_s=span_s, data_count=count)
