"""Upper harmonics that alias onto the lower ones, when 2200 Hz is near a multiple of the spin frequency.

A stretch's merged amplitude holds λ times the partner's amplitude, or times its conjugate, and λ is known from the
stretch's model. Over a day the partner turns at another rate, so the fit can give it a template of its own.
"""

from typing import NamedTuple

import numpy as np

from ground_station.estimators.acquisition.revisits import LONGEST_BRIDGE_S
from ground_station.estimators.assumptions import odd_harmonics_over_noise
from ground_station.estimators.stretches.harmonics import Harmonics
from ground_station.estimators.stretches.merged import overlapping
from ground_station.estimators.stretches.model import StretchModel
from ground_station.estimators.stretches.readings import by_model
from ground_station.estimators.stretches.waves import ODD, TONE_COUNT
from protocol.instrument import Complexes, Floats, Ints

ORDERS = np.concatenate([ODD, -ODD])  # a negative order is that harmonic's conjugate
_WORTH_FITTING = 0.3  # a partner's leak, in variance, over the noise; a weaker one counts as noise, to save columns
_MAX_PARTNERS = 6  # the next is more than a hundred harmonics up


class Leaks(NamedTuple):
    """The leaks into one merged amplitude, with a row for each stretch and a column for each of `ORDERS`."""

    response: Complexes  # λ, with the roll that unrolling leaves in it
    expected_v: Floats  # each order's amplitude, by the priors
    noise_v2: Floats  # of the complex value; from noise, and from tones that are no odd harmonic
    mean_square_s2: Floats

    @property
    def leak_v2(self) -> Floats:
        return np.asarray(np.abs(self.response * self.expected_v) ** 2)


def may_have_partners(harmonics: Harmonics) -> bool:
    return bool(overlapping(_seen_hz(harmonics)).any())


def leaks_into(harmonics: Harmonics, column: int) -> Leaks:
    count, n, seen_hz = len(harmonics), int(harmonics.n[column]), _seen_hz(harmonics)
    leaks = Leaks(np.empty((count, len(ORDERS)), complex), np.empty((count, len(ORDERS))), *np.empty((2, count)))
    for model, rows in by_model(harmonics.model):
        # The stretch's variance has a part that follows the noise, and a part that follows the signal's level.
        leak_v2 = harmonics.leak_variance_v2[rows, column]
        level_v2 = leak_v2 / model.leak_variance[column]
        noise_v2 = (harmonics.variance_v2[rows, column] - leak_v2) / (model.variance - model.leak_variance)[column]
        leaks.mean_square_s2[rows] = model.merged_mean_square_s2
        leaks.response[rows] = _response(model, column, seen_hz)
        leaks.expected_v[rows] = np.outer(np.sqrt(level_v2), odd_harmonics_over_noise(np.abs(ORDERS), seen_hz))
        leaks.noise_v2[rows] = 2 * (noise_v2 * model.merged.noise_variance[column] + level_v2 * _others(model, column))
    leaks.response[:] *= np.exp(1j * np.outer(harmonics.roll_rad, n - ORDERS))
    return leaks


def partners_of(column: int, leaks: Leaks) -> Ints:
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
    omega = 2 * np.pi * ORDERS * (seen_hz - model.reference_hz)
    return np.asarray(of_amplitude * (1 - omega**2 * model.merged_mean_square_s2 / 2) + of_slope * 1j * omega)


def _others(model: StretchModel, column: int) -> float:
    """Return the variance that even harmonics and the calibration tone leak into one part, for a unit signal."""
    others = slice(2 * len(ODD), 2 * TONE_COUNT)
    return float(np.sum((model.merged.response[2 * column : 2 * column + 2, others] * model.sizes[others]) ** 2)) / 2
