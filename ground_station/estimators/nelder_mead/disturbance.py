"""What the timing model says of the paper's result, which assumes one steady spin-down through the batch."""

import math
from dataclasses import replace

import numpy as np

from ground_station.estimators.coherent.outcome import Timing
from ground_station.estimators.results import Fit
from protocol.instrument import Floats

_CONTRADICTION_SIGMAS = 3.0


def with_disturbances(fit: Fit, timing: Timing, snapshot_times_s: Floats) -> Fit:
    """The values stay as they are. Their sigmas take in how far the steps and the wander must have moved them."""
    assert fit.decay_rate_sigma_hz_per_s is not None
    lock, sigma_hz = timing.lock_at(fit.time_s)
    # A parabola through the disturbed phase is about what J2 finds. Its rates at the end are off by this much.
    time_s = snapshot_times_s[snapshot_times_s >= timing.end_s - timing.model.span_s]
    parabola = np.polynomial.Polynomial.fit(time_s, timing.departure_cycles(time_s), min(2, len(time_s) - 1))
    steady = timing.lock.after(fit.time_s - timing.end_s)
    bias_hz = steady.frequency_hz - lock.frequency_hz + float(parabola.deriv()(fit.time_s))
    bias_hz_per_s = steady.decay_rate_hz_per_s - lock.decay_rate_hz_per_s - float(parabola.deriv(2)(fit.time_s))
    return replace(
        fit,
        frequency_sigma_hz=math.hypot(fit.frequency_sigma_hz, sigma_hz, bias_hz),
        decay_rate_sigma_hz_per_s=math.hypot(
            fit.decay_rate_sigma_hz_per_s, math.sqrt(timing.covariance[1, 1]), bias_hz_per_s
        ),
    )


def contradiction(fit: Fit, timing: Timing) -> str | None:
    """The fit's sigma already holds the timing model's."""
    apart_hz = abs(fit.frequency_hz - timing.lock_at(fit.time_s)[0].frequency_hz)
    if apart_hz > _CONTRADICTION_SIGMAS * fit.frequency_sigma_hz:
        return f"it is {apart_hz * 1e9:.3g} nHz from the coherent fit"
    return None


def disturbance_in(fit: Fit, timing: Timing) -> str:
    """What kept the batch from being steady, for a reason."""
    inside = [c for c in timing.changes if fit.time_s - fit.span_s < c.latest_s and c.earliest_s < fit.time_s]
    if not inside:
        return "the phase wanders too much for one steady spin-down"
    return f"the batch spans a {inside[-1].kind.replace('_', ' ')} at {inside[-1].latest_s / 3600:.2f} h"
