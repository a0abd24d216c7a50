"""A first model: a lock on some undisturbed part of the data, carried to all of it by tracking."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from ground_station.estimators import acquisition
from ground_station.estimators.acquisition import Misfit, Undecided
from ground_station.estimators.coherent.data import Data
from ground_station.estimators.coherent.model import Model, Priors
from ground_station.estimators.coherent.priors import TYPICAL_DAMPING, on_the_ladder
from ground_station.estimators.coherent.rounds import Solved
from ground_station.estimators.coherent.tracking import unwrapped
from ground_station.estimators.coherent.weights import Weights
from ground_station.estimators.series import rough_frequency
from ground_station.estimators.timing.course import Course
from ground_station.estimators.timing.knots import choose_knots
from protocol.instrument import Bools, Floats

# As parts of the span. A large step spoils any part that it falls in, so there are several, and the latest come first.
_PARTS = ((0, 1), (1 / 2, 1), (0, 1 / 2), (1 / 4, 3 / 4), (2 / 3, 1), (1 / 3, 2 / 3), (0, 1 / 3), (5 / 6, 1))
_ROUGH_NOISE = 3e-3  # of the signal, added to the noise, so that a rough template stays smooth
_MAX_ROUGH_LEFTOVER = 0.15  # of the signal; a template at the right period leaves a few percent at most
_WIDE_SIN_GAMMA = 0.7
_NOISE_SIGMAS = 3


def cold_starts(data: Data, period_hint_s: float | None = None) -> Iterator[Model | Undecided]:
    """From each part of the data in turn: a model, or why that part gives none."""
    for first, last in _PARTS:
        first_s, last_s = (first - 1) * data.span_s, (last - 1) * data.span_s
        series = [one[(one.time_s >= first_s) & (one.time_s <= last_s)] for one in data.series]
        series = [one for one in series if len(one.time_s) > 1]
        try:
            if not series:
                raise Undecided(acquisition.NO_REPEAT)
            period_s = period_hint_s or acquisition.find_period(series)
            lock = acquisition.lock_on(series, period_s, rough_frequency(series)[0])
            priors = Priors(_WIDE_SIN_GAMMA, TYPICAL_DAMPING, acquisition.mean_offset(series, lock).value)
            trusted = (data.time_s >= first_s) & (data.time_s <= last_s)
            model, sin_gamma = tracked(data, Model.steady(lock, data.span_s, priors), trusted)
            yield model.with_priors(replace(priors, sin_gamma=on_the_ladder(sin_gamma)))
        except Undecided as doubt:
            yield doubt


def tracked(data: Data, model: Model, trusted: Bools) -> tuple[Model, float]:
    """Make a rough template from the `trusted` stretches, and take every stretch's phase from it.

    The template also shows how wide the polhode is, which is returned as sin γ.
    """
    low = data.low
    scales = [1 + _ROUGH_NOISE**2 * np.mean(np.abs(one.series.value_v) ** 2) / one.variance_v2 for one in low.harmonics]
    solved = Solved.at(low, model.with_priors(replace(model.priors, damping=0.0)), Weights(scales, trusted))
    offsets = solved.offsets
    leftover_v2 = np.median(np.sum(np.abs(offsets.leftover_v[trusted]) ** 2, axis=1))
    signal_v2 = sum(np.mean(np.abs(template.value_v) ** 2) for template in solved.templates)
    noise_v2 = sum(np.median(one.variance_v2) for one in low.harmonics)
    if leftover_v2 > _MAX_ROUGH_LEFTOVER**2 * signal_v2 + _NOISE_SIGMAS**2 * noise_v2:
        raise Misfit
    spin = _following(model.spin, data.time_s, unwrapped(data.time_s, offsets.cycles))
    return replace(model, spin=spin), solved.sin_gamma


def _following(course: Course, time_s: Floats, offsets: Floats) -> Course:
    knots_s = choose_knots(time_s, [step.time_s for step in course.steps])
    steady = median_filter(offsets, 3, mode="nearest")  # a knot must not sit on a wild stretch
    return replace(course, knots_s=knots_s, walk=steady[np.searchsorted(time_s, knots_s)])
