"""What the priors assume of the rotor and the readout. Only the filter's corner is the paper's; the rest is our choice.

The estimators measure the noise and the lines, and the fits choose their priors' widths from the data. These values
count where the data say little: where two tones overlap, in the first few stretches, and in the far sidebands.
"""

import numpy as np

from protocol.instrument import LOW_PASS_HZ, Complexes, Floats, Ints

RADIUS_RATIO = 0.975  # η, the rotor's radius over the pick-up loop's; degree l of the flux falls as ηˡ

# Amplitudes, over the rms noise of one sample.
SIGNAL_OVER_NOISE = 1700  # the trapped flux: about 1.7 V in 1 mV
EVEN_OVER_NOISE = 0.3  # even harmonics, which come only from the readout's distortion
LINE_OVER_NOISE = 0.1  # each line at a multiple of 10 Hz

# The most that the instrument can do. A tone beyond these sizes is the rotor's, wherever it lies.
MOST_LINE_V = 0.1
MOST_CALIBRATION_V = 1.0
SPIN_BAND_HZ = (29.0, 201.0)  # 30 to 200 Hz, with room for the roll and the decay


def low_pass_loss(frequency_hz: Floats) -> Floats:
    """Return input over output of a second-order Butterworth filter, √(1 + (f/f_c)⁴)."""
    return np.hypot(1, (frequency_hz / LOW_PASS_HZ) ** 2)


def low_pass_response(frequency_hz: Floats) -> Complexes:
    """Return output over input of the same filter, with its phase."""
    ratio = frequency_hz / LOW_PASS_HZ
    return np.asarray(1 / (1 - ratio**2 + 1j * np.sqrt(2) * ratio), complex)


def odd_harmonics_over_noise(n: Ints, spin_hz: float) -> Floats:
    """Return the prior amplitudes. A passing fluxon makes a rounded square wave, whose harmonics fall as ηⁿ/n."""
    return SIGNAL_OVER_NOISE * RADIUS_RATIO**n / n / low_pass_loss(n.astype(float) * spin_hz)


def even_harmonics_over_noise(n: Ints) -> Floats:
    """Return the prior amplitudes. Distortion makes narrow notches, so they are taken to fall more slowly than 1/n."""
    return np.asarray(EVEN_OVER_NOISE / np.sqrt(n))
